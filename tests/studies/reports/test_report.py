import re

import numpy as np
import pytest

from sadmm_flwr import fit
from sadmm_flwr.studies.fit import wording
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.terms import Term
from sadmm_flwr.studies.reports import forest, report
from tests.support.studies import study


@pytest.mark.parametrize(
    ("lower", "upper", "p_value", "shown"),
    [
        (1.0162, 1.0241, 1e-9, ["1.016 to 1.024", "<0.001"]),
        (0.884, 0.99988, 0.0497, ["0.8840 to 0.9999", "0.0497"]),
        (0.884, 1.00002, 0.05002, ["0.884000 to 1.00002", "0.05002"]),
        (0.5, 2.5, 0.8, ["0.500 to 2.50", "0.80"]),
    ],
)
def test_intervals_and_p_values_have_the_digits_of_their_conclusion(lower, upper, p_value, shown):
    low, high = np.log([lower, upper])
    term = Term("x", estimate=(low + high) / 2, std_error=1, lower=low, upper=high, p_value=p_value)
    assert wording.cells(Coefficients([term], "odds_ratio", None, "model"))[1][-2:] == shown


@pytest.fixture(scope="module")
def result():
    formula = "ill ~ age + arm + ns(dose, knots = 3, Boundary.knots = c(1, 6))"
    return fit(study(), formula=formula, site_column="site", site_effects=True, errors="model")


def test_the_plot_draws_the_printed_ratios(result):
    plot = forest.lay_out(result.coefficients, result.coefficients.terms[1:4])
    at, labels = zip(*plot.ticks, strict=True)
    axis = np.polyfit(at, np.log(np.array(labels, dtype=float)), 1)
    for row in plot.rows:
        printed = [row.cells[3], *row.cells[4].split(" to ")]
        np.testing.assert_allclose(
            np.exp(np.polyval(axis, row.marks)), np.array(printed, float), 5e-3
        )


def test_a_spline_is_drawn_as_the_model_predicts_it(result):
    (curve,) = result.curves()
    rows = {"dose": curve.values} | {
        name: [value] * len(curve.values)
        for name, value in {"age": 50, "arm": "low", "site": "s0"}.items()
    }
    logits = np.diff(np.log(result.predict_proba(rows)))[:, 0]
    np.testing.assert_allclose(curve.effects, logits - logits[curve.values.index(3)], atol=1e-9)
    # Between the reference and any point, the band is that contrast's interval.
    inputs = result.model.transform(rows)[:, 3:5] * [
        f.scales[0] for f in result.model.preparation.features[3:5]
    ]
    weights = inputs[-1] - inputs[curve.values.index(3)]
    contrast = result.contrast(dict(zip(result.params.index[4:6], weights, strict=True)))
    assert (curve.lower[-1], curve.upper[-1]) == pytest.approx((contrast.lower, contrast.upper))


def test_the_page_keeps_terms_splines_and_sites_apart(result):
    sections = dict(re.findall(r"<h2>(.*?)</h2>(.*?)(?=<h2>|<footer)", report.render(result), re.S))
    assert "arm = low (vs high)" in sections["Coefficients"]
    assert "ns(dose" not in sections["Coefficients"] and "<img" in sections["Splines"]
    assert ">s1<" in sections["Site effects"] and ">s1<" not in sections["Coefficients"]
    events = (study().ill == "yes").sum()
    assert f"240 rows with {events} events at 3 sites" in sections["Methods"]
    assert "knots at 3 and boundary knots at 1 and 6" in sections["Methods"]


def test_no_hidden_count_follows_from_the_totals():
    frame = study(sites=3)
    frame.loc[:1, "site"] = "tiny"
    frame.loc[frame.index[frame.site == "s0"][:1], "age"] = np.nan
    frame.loc[frame.index[frame.site == "s1"][:4], "age"] = np.nan
    result = fit(frame, formula="amount ~ age", site_column="site")
    page, used = report.render(result), frame.dropna().site.value_counts()
    shown = dict(re.findall(r"<tr><th>(tiny|s\d)</th><td>([–\d]+)</td>", page))
    assert shown == {site: str(rows) for site, rows in used[:2].items()} | dict.fromkeys(
        used.index[2:], "–"
    )
    assert re.findall(r"is missing</bdi></td><td>(.*?)<", page) == ["–", "–"]
    assert "dropped 5 rows" in page and "240" not in re.sub(r'src=".*?"', "", page)


def test_scores_say_what_a_site_held_back():
    result = fit(study(), formula="ill ~ age", clients=1)
    family, score = result.model.family, result.pooled("train")
    score = score | {"classes": score["classes"] - [0, 2], "bins": score["bins"] * 0.97}
    figures = family.figures(score, 2)
    assert family.baseline(score)["accuracy"] is None and "events" not in figures
    assert "up to 5% of the training rows" in family.remarks(figures, None)[0]
