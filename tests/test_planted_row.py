"""Either the rules refuse a run, or no row's target can be solved for from the sums that left.

The attacker here knows every input of every row, and gets the sums of each column times the
target over every set of rows on which a site built a loss.
"""

from collections import Counter, defaultdict
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from formulas import random_terms

from sadmm_flwr import SADMMError, curves, describe, fit
from sadmm_flwr.families.regression import Regression
from sadmm_flwr.queries.query import QUERIES, SumQuery

ROWS, SITES = 120, 3
ATOMS = [
    *("age", "scale(age)", "pmin(age, 96)", "pmin(age, 80)", "I(age > 90)", "I(age > 50)", "trio"),
    *("exp(age / 3)", "ns(age, df = 3)", "cut(age, c(0, 50, 80, 99))", "pmin(ward, 3)", "lab"),
    *("factor(pmin(ward, 3))", "log(97 - age)", "ifelse(flag == 1, 0, age)", "I(age + flag / 1e6)"),
]
FILTERS = ["age < 97", "age > 40", "age > 40 & flag == 0", "ward != 2", "!is.na(lab)", "trio == 0"]


def table(generator):
    """Row 0 is planted. Each target is a whole number that is its row's alone."""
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


@pytest.fixture
def attack(monkeypatch):
    """Runs some fits, and returns how many were accepted, and the rows that they give away."""
    built, honest = [], Regression.problem

    def problem(family, network, rows):
        preparation = family.preparation
        targets = rows["target"] * preparation.target_scale + preparation.target_mean
        columns = np.c_[np.ones(len(rows)), rows.features] * rows["weights"][:, None]
        built.append((np.rint(targets).astype(int), np.c_[np.ones(len(rows)), columns]))
        return honest(family, network, rows)

    def run(frame, runs, **more):
        place, sums, accepted = (
            dict(zip(frame.y, frame.index, strict=True)),
            [np.zeros((ROWS, 1))],
            0,
        )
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
                rows, spread = [place[y] for y in targets], np.zeros((ROWS, columns.shape[1]))
                spread[rows], site = columns, frame.site[rows[0]]
                turns[site] += 1
                together[turns[site], options["secure"] or str(site)] += spread
            sums += together.values()
            built.clear()
        sums = np.hstack(sums)
        sums = sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-300)
        missed = np.eye(ROWS) - sums @ np.linalg.lstsq(sums, np.eye(ROWS), rcond=1e-10)[0]
        return accepted, np.flatnonzero(np.linalg.norm(missed, axis=0) < 0.1).tolist()

    monkeypatch.setattr(Regression, "problem", problem)
    return run


@pytest.mark.parametrize("seed", range(4))
def test_no_row_can_be_solved_for(seed, attack, tmp_path):
    generator, accepted, leaks_without_rules = np.random.default_rng(seed), 0, 0
    for trial in range(8):
        frame = table(generator)
        runs = [draw_options(generator, frame) for _ in range(3)]
        count, exposed = attack(frame, runs, rules="default", state=tmp_path / str(trial))
        assert not exposed, str(runs)
        accepted += count
        leaks_without_rules = leaks_without_rules or 0 in attack(frame, runs)[1]
    assert accepted >= 4 and leaks_without_rules


@pytest.mark.parametrize("seed", range(2))
def test_no_figure_of_a_description_or_a_curve_rests_on_the_planted_row_alone(
    seed, monkeypatch, tmp_path
):
    generator, answers, accepted = np.random.default_rng(seed), [], 0
    monkeypatch.setattr(SumQuery, "read", recording(SumQuery.read, answers))
    for trial in range(8):
        frame = table(generator).assign(died=lambda own: own.y % 2)
        frame["y"] = frame.y.where(frame.index > 0, 1151)
        by = generator.choice(["trio", "pair", "ward", "flag", "w", "died"])
        options = {"site_column": "site", "rules": "default", "state": tmp_path / str(trial)}
        options |= {"secure": bool(trial % 2), "where": generator.choice([*FILTERS, "", "", ""])}
        for ask, own in (
            (describe, {"columns": "y", "by": by}),
            (curves, {"formula": f"Surv(y, died) ~ {by}"}),
        ):
            answers.clear()
            with suppress(SADMMError):
                ask(frame, **options, **own)
                accepted += 1
            for query, sums in answers:
                for counts in COUNTS[query.name](query, sums):
                    assert not ((counts > 0) & (counts < 3)).any(), (query.name, options, own)
    assert accepted >= 2


def recording(read, answers):
    def record(query, metrics):
        answers.append((query, read(query, metrics)))
        return answers[-1][1]

    return record


def steps(sums, sizes):
    """Of the cumulative counts at each column's edges."""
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
    installed = {name for name, kind in QUERIES.items() if kind.__module__.startswith("sadmm_flwr")}
    assert installed == of_a_fit | COUNTS.keys()
