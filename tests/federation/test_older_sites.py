"""These tests check that an older site serves every run that needs nothing new, and no other."""

import json
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np
import pytest

from sadmm_flwr import (
    Channel,
    Disclosure,
    InputError,
    Job,
    SADMMError,
    Selection,
    Sources,
    SumQuery,
    consult,
    curves,
    describe,
    fit,
)
from sadmm_flwr.federation import capabilities
from sadmm_flwr.federation.coordinator import simulated
from sadmm_flwr.federation.coordinator.consent import ConsentingFederation
from sadmm_flwr.federation.site.pipeline import TableSite
from sadmm_flwr.studies.families import FAMILIES
from sadmm_flwr.studies.queries import encoding
from sadmm_flwr.studies.queries.query import ARGUMENTS, JOB, QUERIES, QUERY_NAME, decode_query
from sadmm_flwr.studies.tables.formula import tree
from tests.support.studies import study

FRAME = study(rows=120)
BEFORE_FIGURES = {"greeting", "header", "consent"}


def sites(*columns):
    return {name: rows[["age", *columns]] for name, rows in FRAME.groupby("site")}


@contextmanager
def without_entry(registry, name):
    with patch.dict(registry):
        del registry[name]
        yield


def without_field(kind, name):
    """Return a context in which a dataclass seems to lack one of its fields."""
    real = encoding.field_types

    def field_types(other):
        return {key: hint for key, hint in real(other).items() if (other, key) != (kind, name)}

    return patch.object(encoding, "field_types", field_types)


@pytest.fixture
def older_site(monkeypatch):
    """Give a function that makes the site s1 answer within a context, and lists all requests."""
    answer = TableSite.fit

    def install(older_release=nullcontext):
        requests = []

        def fit(site, parameters, config):
            requests.append(config.get(QUERY_NAME, "training"))
            with older_release() if site.site == "s1" else nullcontext():
                try:
                    return answer(site, parameters, config)
                except (
                    InputError
                ) as error:  # A site without rules raises, and `join` would send it.
                    return [], 0, {"site": site.site, "sadmm-error": str(error)}

        monkeypatch.setattr(TableSite, "fit", fit)
        return requests

    return install


@pytest.mark.parametrize("guard", [{}, {"rules": "default"}, {"rules": "default", "secure": True}])
@pytest.mark.parametrize(
    ("older_release", "options", "lacking"),
    [
        (
            lambda: without_entry(QUERIES, "influence"),
            {"target": "visits", "cluster": "site"},
            "the query 'influence'",
        ),
        (
            lambda: without_entry(FAMILIES, "count"),
            {"target": "visits", "task": "count"},
            "the family 'count'",
        ),
        (
            lambda: without_entry(FAMILIES, "survival"),
            {"formula": "Surv(years, visits > 1) ~ age"},
            "the family 'survival'",
        ),
        (
            lambda: without_entry(FAMILIES, "classification"),
            {"formula": "I(visits > 1) ~ age"},
            "the family 'classification'",
        ),
        (
            lambda: without_field(Selection, "weights"),
            {"target": "visits", "weights": "years"},
            "the field 'selection.weights' of the job",
        ),
        (
            lambda: without_field(Job, "folds"),
            {"target": "visits", "l1": "auto"},
            "the field 'folds' of the job",
        ),
        (
            lambda: without_field(tree.Formula, "intercept"),
            {"formula": "years ~ age - 1"},
            "the field 'selection.parsed.formula.intercept' of the job",
        ),
        (
            lambda: without_entry(tree._SIGNATURES, "log1p"),
            {"formula": "years ~ log1p(age)"},
            "a part of the job (there is no operation 'log1p' of 1 arguments)",
        ),
    ],
)
def test_a_run_stops_before_any_figure_leaves(older_release, options, lacking, guard, older_site):
    requests = older_site(older_release)
    with pytest.raises(SADMMError) as raised:
        fit(sites("visits", "years"), **options, **guard)
    assert str(raised.value) == (
        f"site 's1': its release of sadmm-flwr does not know {lacking}; it must upgrade"
    )
    assert set(requests) <= BEFORE_FIGURES


@pytest.mark.parametrize("guard", [{}, {"rules": "default", "secure": True}])
def test_a_run_that_needs_nothing_new_works(guard, older_site):
    @contextmanager
    def older_release():
        with (
            without_entry(QUERIES, "influence"),
            without_entry(FAMILIES, "count"),
            without_entry(tree._SIGNATURES, "log1p"),
            without_field(Selection, "weights"),
            without_field(tree.Formula, "intercept"),
        ):
            yield

    older_site(older_release)
    table = fit(sites("years"), formula="years ~ log(age)", errors="model", **guard).table()
    slope = next(row["estimate"] for row in table if row["term"] == "log(age)")
    assert slope == pytest.approx(np.polyfit(np.log(FRAME.age), FRAME.years, 1)[0])


def test_an_open_federation_does_not_go_on_without_the_older_site(older_site):
    requests = older_site(lambda: without_field(Selection, "weights"))
    job = Job(Selection("years", weights="age"))

    def work(federation):
        federation.least = 1
        Channel(ConsentingFederation(federation, job), job).summaries([])

    with pytest.raises(SADMMError, match="^site 's1': .*'selection.weights'"):
        simulated.run(work, [TableSite(name, None) for name in ("s0", "s1")])
    assert set(requests) == {"greeting"}


@dataclass
class Bounds:
    low: float
    high: float = np.inf


def counting_query(is_new):
    """Return two releases of one query in turn. Only the newer takes `strict`."""

    @dataclass(frozen=True)
    class Count(SumQuery):
        name = "count rows"
        ages: list[Bounds]
        if is_new:
            strict: bool = False
            cuts: np.ndarray | None = None
            salt: bytes = b""
            skip: list[str] = field(default_factory=list)

        def discloses(self):
            return Disclosure("a count of rows")

        def compute(self, site):
            age = site.sample.table.columns[0].values
            return {"rows": np.array([((b.low <= age) & (age <= b.high)).sum() for b in self.ages])}

    return Count


@pytest.fixture
def counts():
    """Give the older and the newer release of a query, of which the newer is registered."""
    with patch.dict(QUERIES):
        yield counting_query(is_new=False), counting_query(is_new=True)


def test_a_new_argument_is_needed_only_by_a_query_that_uses_it(counts, older_site):
    old, new = counts
    requests = older_site(lambda: patch.dict(QUERIES, {old.name: old}))
    job = Job(Selection("years"))

    def total(query):
        return consult(lambda f: Channel(f, job).total(query), Sources(sites("years")), job)

    with pytest.raises(SADMMError, match="^site 's1': .*the argument 'count rows.strict'; it must"):
        total(new([Bounds(50)], strict=True))
    assert set(requests) == {"greeting"}
    assert total(new([Bounds(np.int64(50))]))["rows"] == (FRAME.age >= 50).sum()


def test_a_later_argument_can_be_needed_from_the_start(older_site, monkeypatch):
    requests = older_site()
    monkeypatch.setitem(capabilities.WHEN_NEEDED, "score.brier", lambda job: True)
    with pytest.raises(SADMMError, match="the argument 'score.brier'"):
        fit(sites("years"), "years")
    assert set(requests) == {"greeting"}


def test_a_query_is_sent_without_its_defaults(counts):
    _, new = counts
    assert new([Bounds(1)]).config() == {QUERY_NAME: new.name, ARGUMENTS: '{"ages": [{"low": 1}]}'}
    decoded = decode_query(new([Bounds(1, 2)], True, np.array([1, 2]), b"salt", ["a"]).config())
    assert (decoded.ages, decoded.strict, decoded.skip) == ([Bounds(1, 2)], True, ["a"])
    assert (decoded.cuts.tolist(), decoded.salt) == ([1, 2], b"salt")


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({QUERY_NAME: "count columns"}, "the query 'count columns'"),
        ({ARGUMENTS: '{"ages": [], "step": 2}'}, "the field 'step' of the query 'count rows'"),
        ({ARGUMENTS: '{"ages": [{"low": 1, "open": true}]}'}, "the field 'ages.open' of"),
        ({f"{ARGUMENTS}-edges": bytes(8)}, "the field 'edges' of"),
    ],
)
def test_a_site_refuses_an_unknown_query_or_argument_by_name(change, name, counts):
    with pytest.raises(InputError, match=f"does not know {name}"):
        decode_query(counts[1]([]).config() | change)


FEATURE = {"name": "x", "means": [0], "scales": [1]}
PREPARATION = {"columns": [], "named": True, "target": "y", "features": [FEATURE]}


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"format": {"quote": "'"}}, "the field 'format.quote'"),
        ({"preparation": PREPARATION | {"link": "log"}}, "the field 'preparation.link'"),
        ({"preparation": PREPARATION | {"features": [FEATURE | {"a": 1}]}}, "features.a'"),
        ({"preparation": PREPARATION | {"task": "gamma"}}, "the family 'gamma'"),
        ({"selection": {"errors": "bootstrap"}}, "not 'bootstrap'"),
        ({"purpose": "validate"}, "the command 'validate'"),
        ({"hidden": [2], "activation": "mish2"}, "the activation 'mish2'"),
    ],
)
def test_a_site_refuses_an_unknown_part_of_a_job_by_name(change, name):
    job = json.dumps({"selection": {"target": "y"}} | change)
    with pytest.raises(InputError, match=f"{name}.*; it must upgrade"):
        TableSite("a", None).fit([], {JOB: job, QUERY_NAME: "summarize", ARGUMENTS: "{}"})


RUNS = [
    (fit, {"target": "amount", "hidden": [2], "rounds": 2}),
    (fit, {"target": "amount", "l1": "auto"}),
    (fit, {"formula": "amount ~ ns(age, df = 2)", "cluster": "site", "by_site": True}),
    (fit, {"formula": "amount ~ age + (1 | site)"}),
    (fit, {"formula": "Surv(years, died) ~ age", "errors": "model"}),
    (fit, {"target": "amount", "secure": True, "rules": "default"}),
    (describe, {"by": "died"}),
    (curves, {"formula": "Surv(years, died) ~ 1"}),
]


@pytest.mark.parametrize(("command", "options"), RUNS)
def test_every_query_of_a_run_is_foreseen_before_any_figure(command, options, older_site):
    requests = older_site()
    foreseen = set()
    needs_of_job = capabilities.needs_of_job

    def note_needs(job):
        needs = needs_of_job(job)
        if set(requests) <= BEFORE_FIGURES:
            foreseen.update(needs.queries)
        return needs

    with patch("sadmm_flwr.federation.coordinator.consent.needs_of_job", note_needs):
        command(sites("amount", "years", "died"), **options)
    assert set(requests) - {"training"} == foreseen - ({"consent"} - set(requests))


def test_every_query_says_when_it_is_needed():
    installed = {name for name, kind in QUERIES.items() if kind.__module__.startswith("sadmm_flwr")}
    assert {name for name in capabilities.WHEN_NEEDED if "." not in name} == installed
