"""Either the rules refuse a run, or no row's target can be solved for from the sums that left.

The attacker here knows every input of every row, and gets the sums of each column times the
target over every set of rows on which a site built a loss. Estimates by site, and errors between
sites, are functions of those sums. With a random intercept, it gets them at every ratio asked for.
"""

from collections import Counter, defaultdict
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from sadmm_flwr import SADMMError, curves, describe, fit
from sadmm_flwr.studies.families.regression import Regression
from sadmm_flwr.studies.queries.query import QUERIES, SumQuery
from sadmm_flwr.studies.queries.random_intercept import GroupProducts
from sadmm_flwr.studies.queries.time_trends import TimeTrends
from tests.support.formulas import random_terms

ROWS, SITES = 120, 3
ATOMS = [
    *("age", "scale(age)", "pmin(age, 96)", "pmin(age, 80)", "I(age > 90)", "I(age > 50)", "trio"),
    *("exp(age / 3)", "ns(age, df = 3)", "cut(age, c(0, 50, 80, 99))", "pmin(ward, 3)", "lab"),
    *("factor(pmin(ward, 3))", "log(97 - age)", "ifelse(flag == 1, 0, age)", "I(age + flag / 1e6)"),
]
FILTERS = ["age < 97", "age > 40", "age > 40 & flag == 0", "ward != 2", "!is.na(lab)", "trio == 0"]


def table(generator):
    """Return a table in which row 0 stands out, and each row has its own whole-number target."""
    first = np.arange(ROWS) == 0
    frame = pd.DataFrame(
        {
            "age": np.where(first, 97, generator.integers(30, 70, ROWS)),
            "flag": 1 * first,
            "fives": np.where(first, 50, 5),
            "ward": np.where(first, 9, generator.integers(1, 4, ROWS)),
            "lab": np.where(first, np.nan, generator.normal(size=ROWS)),
            "trio": 1 * (np.arange(ROWS) < 3),
            "w": np.where(first, 7, generator.choice([1, 2], ROWS)),
        }
    )
    frame["shadow"] = frame.age + first
    frame["pair"] = frame.trio - first + np.isin(np.arange(ROWS), (5, 6, 7))
    return frame.assign(y=1000 + generator.permutation(ROWS), site=np.arange(ROWS) * SITES // ROWS)


def draw_options(generator, frame):
    def maybe(chance, *choices):
        return choices[generator.integers(len(choices))] if generator.random() < chance else None

    inputs = [
        "age",
        *filter(None, (maybe(0.18, name) for name in frame.columns[1:-2] if name != "w")),
    ]
    weights = maybe(0.25, "w")
    codes = (
        "flag:0=2",
        "age:97=1e4",
        "age:97=50",
        "ward:9=1",
        "ward:9=2",
        "w:7=0",
        "w:7=1e7",
        "0:age:97=96",
    )
    model = {
        "target": "y",
        "ignore": [name for name in frame.columns[:-2] if name not in (*inputs, weights)],
        "categorical": maybe(0.5, "ward") if "ward" in inputs else None,
    }
    if generator.random() < 0.5:
        model = {"formula": f"y ~ {random_terms(generator, ATOMS, ('+', '+', '+', '*', ':'), 1)}"}
    return model | {
        "where": maybe(0.25, *FILTERS),
        "weights": weights,
        "recode": maybe(0.4, *codes),
        "na": maybe(0.2, "97", "ward=9", "w=7", f"y={frame.y[0]}"),
        "errors": maybe(0.3, "model"),
        "holdout": maybe(0.2, 0.1, 0.11, 0.5),
        "seed": maybe(0.5, 1, 2),
        "l1": maybe(0.15, "auto"),
        "secure": maybe(0.4, True),
        "without": maybe(0.1, "2"),
    }


def with_visits(frame, generator):
    """Each row becomes a person with 4 visits. The planted one's first lacks `lab`."""
    frame = frame.loc[frame.index.repeat(4)].reset_index(names="person")
    frame["lab"] = np.where(frame.index == 0, np.nan, generator.normal(size=len(frame)))
    return frame.assign(y=1000 + generator.permutation(len(frame)))


def for_people(generator, options):
    """Return the same options, with the person as the cluster or as the group."""
    options = options | {"errors": None, "na": None}
    if "formula" not in options or options["l1"]:
        return options | {"cluster": "person"}
    by_site = not options["secure"] and generator.random() < 0.5
    return options | {"formula": f"{options['formula']} + (1 | person)", "by_site": by_site}


def decorrelated(columns, rows, ratio):
    """Return the weighted columns, times the inverse of the rows' covariance."""
    frame = pd.DataFrame(np.c_[rows["weights"], columns])
    sums = frame.groupby(rows.clusters).transform("sum").to_numpy()
    return columns - rows["weights"][:, None] * ratio * sums[:, 1:] / (1 + ratio * sums[:, :1])


@pytest.fixture
def attack(monkeypatch):
    """Give a function that runs fits, and returns how many passed and which rows they reveal."""
    built, honest, honest_products = [], Regression.problem, GroupProducts.compute

    def record(family, rows, ratios=()):
        preparation = family.preparation
        targets = rows["target"] * preparation.target_scale + preparation.target_mean
        columns = np.c_[np.ones(len(rows)), rows.features] * rows["weights"][:, None]
        columns = np.hstack([columns, *(decorrelated(columns, rows, r) for r in ratios)])
        built.append((np.rint(targets).astype(int), np.c_[np.ones(len(rows)), columns]))

    def problem(family, network, rows):
        record(family, rows)
        return honest(family, network, rows)

    def products(query, site):
        record(site.family, site.training, query.ratios[query.ratios > 1e-3][::3])
        return honest_products(query, site)

    def run(frame, runs, **more):
        row_of = dict(zip(frame.y, frame.index, strict=True))
        sums = [np.zeros((len(frame), 1))]
        accepted = 0
        for options in runs:
            with suppress(SADMMError):
                fit(
                    frame,
                    task="regression",
                    site_column="site",
                    method="newton",
                    **options,
                    **more,
                )
                accepted += 1
            turns, together = Counter(), defaultdict(float)
            for targets, columns in built:
                rows = [row_of[y] for y in targets]
                spread = np.zeros((len(frame), columns.shape[1]))
                spread[rows] = columns
                site = frame.site[rows[0]]
                turns[site] += 1
                together[turns[site], spread.shape, options["secure"] or str(site)] += spread
            sums += together.values()
            built.clear()
        sums = np.hstack(sums)
        sums = sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-300)
        basis, sizes, _ = np.linalg.svd(sums, full_matrices=False)
        # A person is exposed if some combination of the sums is, to a tenth, theirs alone.
        by_person = basis[:, sizes > 1e-10 * sizes[0]].reshape(ROWS, len(frame) // ROWS, -1)
        shares = np.linalg.eigvalsh(by_person @ by_person.mT)[:, -1]
        return accepted, np.flatnonzero(shares > 1 - 0.1**2).tolist()

    monkeypatch.setattr(Regression, "problem", problem)
    monkeypatch.setattr(GroupProducts, "compute", products)
    return run


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_row_can_be_solved_for(seed, attack, tmp_path):
    generator, accepted, leaks_without_rules = np.random.default_rng(seed), 0, 0
    for trial in range(8):
        frame = table(generator)
        runs = [draw_options(generator, frame) for _ in range(3)]
        if not (runs[0]["l1"] or runs[0]["holdout"]):
            runs[0] |= {"errors": None, "cluster": "site", "by_site": not runs[0]["secure"]}
        count, exposed = attack(frame, runs, rules="default", state=tmp_path / str(trial))
        assert not exposed, str(runs)
        accepted += count
        leaks_without_rules = leaks_without_rules or 0 in attack(frame, runs)[1]
    assert accepted >= 4 and leaks_without_rules


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_no_figure_of_a_description_or_a_curve_rests_on_the_planted_row_alone(
    seed, monkeypatch, tmp_path
):
    generator, answers, accepted = np.random.default_rng(seed), [], 0
    monkeypatch.setattr(SumQuery, "read", recording(SumQuery.read, answers))
    for trial in range(8):
        frame = table(generator).assign(died=lambda rows: rows.y % 2)
        frame["y"] = frame.y.where(frame.index > 0, 1151)
        by = generator.choice(["trio", "pair", "ward", "flag", "w", "died"])
        options = {"site_column": "site", "rules": "default", "state": tmp_path / str(trial)}
        options |= {"secure": bool(trial % 2), "where": generator.choice([*FILTERS, "", "", ""])}
        for ask, columns in (
            (describe, {"columns": "y", "by": by}),
            (curves, {"formula": f"Surv(y, died) ~ {by}"}),
        ):
            answers.clear()
            with suppress(SADMMError):
                ask(frame, **options, **columns)
                accepted += 1
            for query, sums in answers:
                for counts in COUNTS[query.name](query, sums):
                    assert not ((counts > 0) & (counts < 3)).any(), (query.name, options, columns)
    assert accepted >= 2


@pytest.mark.slow
def test_no_person_with_several_rows_can_be_solved_for(attack, tmp_path):
    generator, accepted = np.random.default_rng(4), 0
    for trial in range(6):
        frame = table(generator)
        runs = [for_people(generator, draw_options(generator, frame)) for _ in range(2)]
        frame = with_visits(frame, generator)
        count, exposed = attack(frame, runs, rules="default", state=tmp_path / str(trial))
        assert not exposed, str(runs)
        accepted += count
    assert accepted >= 3


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    "runs",
    [
        [{"formula": "y ~ flag", "cluster": "person"}],
        [{"formula": "y ~ age + shadow", "cluster": "person"}],
        [{"formula": "y ~ factor(ward) + (1 | person)"}],
        [{"formula": "y ~ lab + (1 | person)"}],  # one person has fewer visits than all others
        pytest.param(
            [{"formula": "y ~ 1", "cluster": "person", "where": w} for w in (None, "age < 97")],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_rules_count_people_and_not_their_rows(runs, secure, attack, tmp_path):
    generator, runs = np.random.default_rng(0), [run | {"secure": secure} for run in runs]
    frame = with_visits(table(generator), generator)
    assert attack(frame, runs) == (len(runs), [0])
    assert attack(frame, runs, rules="default", state=tmp_path) == (len(runs) - 1, [])


def test_no_id_leaves_a_site(tmp_path):
    generator, options = np.random.default_rng(0), {"site_column": "site", "rules": "default"}
    frame = with_visits(table(generator), generator)
    frame["person"] = "name-" + frame.person.astype(str)
    fit(frame, formula="y ~ (1 | person)", state=tmp_path, out=tmp_path / "out", **options)
    for secure in (False, True):
        with pytest.raises(SADMMError, match="3 clusters|training cluster|single out") as refusal:
            fit(frame, formula="y ~ person", cluster="person", secure=secure, **options)
        assert "name-" not in str(refusal.value)
    assert not any(b"name-" in path.read_bytes() for path in tmp_path.glob("*/*.*"))


def test_the_time_of_a_sites_only_event_stays_there(monkeypatch):
    """The second derivatives with log t and with its square are in the ratio of log t."""
    times, honest = [], TimeTrends.compute

    def compute(query, site):
        sums = honest(query, site)
        times.append(query.unit * np.exp(sums["hessian"][0] / sums["mixed"][0]))
        return sums

    monkeypatch.setattr(TimeTrends, "compute", compute)
    frame = table(np.random.default_rng(0)).eval("died = flag == 1 | site > 0")
    options = {"formula": "Surv(y, died) ~ age", "site_column": "site", "errors": "model"}
    with pytest.raises(SADMMError, match="min_count"):
        fit(frame, rules="default", **options)
    assert not times
    fit(frame, **options)
    assert pytest.approx(frame.y[0]) in times


def recording(read, answers):
    def record(query, metrics):
        answers.append((query, read(query, metrics)))
        return answers[-1][1]

    return record


def steps(sums, sizes):
    """Return the increments of the cumulative counts at each column's edges."""
    parts = np.split(sums["counts"], np.cumsum(sizes), axis=1)
    return [np.diff(part.T.ravel()) for part in parts]


# By query, the numbers of rows behind its figures.
COUNTS = {
    "moments": lambda query, sums: [sums["moments"][:, 0], sums["counts"]],
    "group moments": lambda query, sums: [sums["rows"], sums["0"][:, 0]],
    "ranks": lambda query, sums: steps(sums, list(query.sizes.values())),
    "group ranks": lambda query, sums: steps(sums, query.sizes),
    "event counts": lambda query, sums: [sums["counts"]],
    "log-rank": lambda query, sums: [sums["observed"]],
}


def test_every_query_is_covered():
    """A new query must be added to one of the tests above, and then to this list."""
    of_a_fit = {"header", "summarize", "design moments", "path", "information", "score"}
    of_a_fit |= {"influence", "own estimates", "group spread", "group products", "time trends"}
    without_figures = {"greeting", "consent", "keys", "group key", "pooled consent"}
    without_figures |= {"level tally", "rare levels", "outline"}  # test_masks.py covers these.
    installed = {name for name, kind in QUERIES.items() if kind.__module__.startswith("sadmm_flwr")}
    assert installed == of_a_fit | without_figures | COUNTS.keys()
