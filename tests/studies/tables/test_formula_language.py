import json
import random
import warnings
from dataclasses import asdict

import formulaic
import numpy as np
import pandas as pd
import pytest

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.validation import validated
from sadmm_flwr.studies.tables.formula.evaluation import Evaluation
from sadmm_flwr.studies.tables.formula.terms import parse_filter, parse_formula
from sadmm_flwr.studies.tables.formula.tree import Formula
from tests.support.formulas import as_table, columns_of, made_up, random_terms

FRAME, NA = made_up(), np.nan
SMALL = FRAME[:12]


def test_random_formulas_span_the_columns_of_formulaic():
    rng, rank = np.random.default_rng(0), np.linalg.matrix_rank
    atoms = ["x", "z", "a", "b", "C(k)", "np.log(x)", "I(z**2)"]
    for _ in range(40):
        # With a term's margins left out, R's coding can lose a column, which formulaic's does not.
        terms = rng.choice(["", "0 + "]) + random_terms(rng, atoms, ("+", "+", "*"), depth=2)
        ours = np.array(list(columns_of(f"y ~ {terms}", FRAME).values())).T
        theirs = np.asarray(formulaic.model_matrix(terms, FRAME, context={"np": np}), dtype=float)
        assert rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs])), terms
        assert ours.shape == theirs.shape, terms


@pytest.mark.parametrize(  # colnames(model.matrix(y ~ ..., d))
    ("terms", "names"),
    [
        ("b:a", "(Intercept) bu:ap bv:ap bu:aq bv:aq bu:ar bv:ar"),
        (
            "0 + x + b + b:factor(k)",
            "x bu bv bu:factor(k)2 bv:factor(k)2 bu:factor(k)3 bv:factor(k)3",
        ),
        ("b/x", "(Intercept) bv bu:x bv:x"),
        ("x + x:I(x)", "(Intercept) x x:I(x)"),
        ("ifelse(z > 0, x > 5, NA)", "(Intercept) ifelse(z>0,x>5,NA)TRUE"),
        ("x*b - x", "(Intercept) bv x:bu x:bv"),
        (". - a - k - 1", "x z bu bv"),
        ("(x + z + b)^2 - x:z", "(Intercept) x z bv x:bv z:bv"),
        ("relevel(a, ref='r')", '(Intercept) relevel(a,ref="r")p relevel(a,ref="r")q'),
        ("I(z>0) + cut(x, c(0, 5.5555, 9))", "(Intercept) I(z>0)TRUE cut(x,c(0,5.5555,9))(5.56,9]"),
    ],
)
def test_columns_have_the_names_and_the_order_that_r_gives(terms, names):
    assert [name.replace(" ", "") for name in columns_of(f"y ~ {terms}", FRAME)] == names.split()


def test_an_infinite_break_is_spelt_as_in_r():
    assert list(columns_of("y ~ cut(x, c(0, 5, Inf))", FRAME))[1].endswith(")(5,Inf]")
    assert list(columns_of("y ~ cut(x, c(-Inf, 5, Inf))", FRAME))[1].endswith(")(5, Inf]")


def test_backticks_make_a_reserved_word_a_column():
    assert parse_formula("y ~ `NA`", ["y", "NA"]).columns == ["y", "NA"]
    assert parse_formula("y ~ ifelse(x > 0, x, NA)", ["y", "x", "NA"]).columns == ["y", "x"]


def test_surv_takes_the_type_that_its_times_imply():
    def parsed(response):
        return parse_formula(f"{response} ~ a", list(FRAME))

    assert parsed("Surv(x, k, type = 'right')") == parsed("Surv(x, k)")
    assert parsed("Surv(z, x, k, type = 'counting')") == parsed("Surv(z, x, k)")
    with pytest.raises(InputError, match="only type for these times is 'right'"):
        parsed("Surv(z, x, type = 'interval2')")


def test_the_spline_basis_is_that_of_r():
    frame = pd.DataFrame({"y": 0.0, "x": [0.0, 2, 4, 6, 9]})
    built = columns_of("y ~ 0 + ns(x, knots = c(3, 5), Boundary.knots = c(1, 8))", frame)
    expected = [  # ns(c(0, 2, 4, 6, 9), knots = c(3, 5), Boundary.knots = c(1, 8))
        [0.1437472271, -0.3833259390, 0.2395787119],
        [-0.1164067286, 0.3580369906, -0.2237731191],
        [0.2219246505, 0.5272485510, -0.3170303444],
        [0.4810111125, 0.3363513190, 0.1064470923],
        [-0.5510204082, 0.4693877551, 1.0816326531],
    ]
    np.testing.assert_allclose(np.array(list(built.values())).T, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-u^2 + 2^-1 * 4", [2, -2, NA, 1]),
        ("u > 0 & v > 0", [0, NA, 0, 1]),
        ("u > 0 | v > 0", [1, 1, NA, 1]),
        ("!u == 2", [1, 0, NA, 1]),
        ("u %in% 1:2", [0, 1, 0, 1]),
        ("w %in% c('a', NA)", [1, 0, 1, 1]),
        ("w != 'a'", [0, 1, NA, 0]),
        ("is.na(v) + is.na(w)", [0, 1, 1, 0]),
        ("ifelse(u > 0, log2(u), -1)", [-1, 1, NA, 0]),
        ("pmin(u, v, 0.5)", [0, NA, NA, 0.5]),
        ("`took part` * 2 + (`took part` == TRUE)", [3, 0, 0, 3]),
    ],
)
def test_precedence_and_missing_values_are_as_in_r(expression, expected):
    frame = {"u": [0, 2, NA, 1], "v": [1, NA, 0, 3], "w": ["a", "b", None, "A"]}
    frame |= {"took part": ["yes", "no", "no", "yes"]}
    target = parse_formula(f"{expression} ~ 1", list(frame)).roles["target"]
    np.testing.assert_array_equal(Evaluation(as_table(frame)).numbers(target.expression), expected)


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        ("y ~ agee + sex", "agee", "did you mean age?"),
        ("y ~ wt.loss", "wt.loss", "did you mean `wt loss`?"),
        ("y ~ sex + lgo(age)", "lgo", "did you mean log()?"),
        ("y ~ ns(age, knot = 1, dff = 3)", "dff = 3", "did you mean df?"),
        ("y ~ age sex", "sex", "put an operator"),
        ("y ~ d$age", "$", "without its data frame"),
        ("y ~ age^2", "age^2", "write I(x^2)"),
        ("y ~ age * 2", "2", "inside I()"),
        ("y ~ log(factor(age))", "log(factor(age))", "where a number is needed"),
        ("y ~ sex:offset(age)", "offset", "a term of its own"),
        ("y ~ (age | sex)", "age", "random slopes"),
        ("y ~ (1 | sex/age)", "sex/age", "nested"),
        ("y ~ eval('1')", "eval", "cannot be used"),
        ("age + sex", "age + sex", "write the outcome"),
    ],
)
def test_a_mistake_is_shown_under_its_place(text, place, cause):
    with pytest.raises(InputError) as caught:
        parse_formula(text, ["y", "age", "sex", "wt loss"])
    message, shown, marker = str(caught.value).split("\n")
    assert cause in message and shown[marker.index("^") : len(marker)] == place


WIDE = [f"v{k}" for k in range(400)]


@pytest.mark.parametrize(
    "terms",
    [
        "(" * 5000 + "v1" + ")" * 5000,
        "I(" + "-" * 9000 + "v1)",
        "I(" + "+".join(["v1"] * 3000) + ")",
        "scale(" * 30 + "v1" + ")" * 30,
        "v1 + " * 5000 + "v1",
        ".^99999999999",
        "*".join(WIDE[1:]),
        "+".join(["."] * 9000),
        "I(v1 %in% 1:1e9)",
    ],
    ids=lambda terms: terms[:12],
)
def test_length_depth_and_size_are_limited(terms):
    with pytest.raises(InputError, match="limit|within"):
        parse_formula(f"v0 ~ {terms}", WIDE)


def test_a_long_sum_is_not_deep_but_built_columns_are_limited():
    assert len(parse_formula("v0 ~ " + " + ".join(WIDE[1:]), WIDE).terms) == 399
    with pytest.raises(InputError, match="more than 5,000 columns"):
        columns_of("y ~ ns(x, 80):ns(z, 80)", FRAME)


LEAVES = "x x z a k . 0 1 2 0.5 'p' NA TRUE 1e999 df=2 ref=1 levels=k"
CALLS = "I log c ns cut factor relevel C scale ifelse pmin offset strata quantile seq Surv cbind -"
SIGNS = "+ + - * / : ^ %in% == < & | ~"


def nearly_right(rng, depth=3):
    if depth == 0 or rng.random() < 0.3:
        noise = chr(rng.randrange(rng.choice([128, 0x3000])))
        return noise if rng.random() < 0.04 else rng.choice(LEAVES.split())
    parts = [nearly_right(rng, depth - 1) for _ in range(rng.choice([0, 1, 1, 2, 2, 2, 3]))]
    if rng.random() < 0.4:
        return f" {rng.choice(SIGNS.split())} ".join(parts)
    return f"{rng.choice(CALLS.split())}({', '.join(parts)})"


def test_any_text_gets_columns_or_a_clear_error():
    warnings.simplefilter("ignore", RuntimeWarning)  # of the test's own statistics
    rng, table, built = random.Random(0), as_table(SMALL), 0
    attempts = [
        lambda text: columns_of(f"y ~ {text}", SMALL, table),
        lambda text: parse_formula(f"{text} ~ b", list(SMALL)),
        lambda text: Evaluation(table).numbers(parse_filter(text, list(SMALL))),
    ]
    for attempt in attempts * 600:
        try:
            attempt(nearly_right(rng))
            built += 1
        except InputError as error:
            assert all(line.isprintable() for line in str(error).split("\n"))
    assert built > 150


def test_a_site_takes_only_sound_trees():
    text = "Surv(x, k == 2) ~ ns(z, 3) * a + cut(x, c(-Inf, 2, Inf)) + strata(b) + offset(y)"
    formula = parse_formula(text, list(FRAME))
    sent = json.dumps(asdict(formula))
    assert validated(Formula, json.loads(sent)) == formula
    for old, new in [('"=="', '"eval"'), ('"=="', '"log"'), ("[0, 1]", "[0, 7]"), ('"k"}', "3}")]:
        assert old in sent
        with pytest.raises(ValueError):
            validated(Formula, json.loads(sent.replace(old, new)))
