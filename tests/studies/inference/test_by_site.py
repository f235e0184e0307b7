"""Compares `--by-site` with R's fits at each site. In the R calls, `d` is `visits()`."""

import numpy as np
import pandas as pd
import pytest

from sadmm_flwr import InputError, fit
from tests.support.visits import visits

FRAME = visits()


def by_site(formula, table=FRAME, **options):
    return fit(table, formula=formula, site_column="centre", by_site=True, **options)


def site_rows(result, term="dose"):
    return pd.DataFrame(result.site_table()).set_index(["term", "site"]).loc[term]


def test_estimates_and_their_heterogeneity():
    """The values are from lm(amount ~ dose + age) at each centre, and from metafor's rma.

    Its method is REML for τ², and DerSimonian and Laird's for I².
    """
    for formula in ("amount ~ dose + age", "amount ~ dose + age + (1 | site)"):
        result = by_site(formula)
        summary, table = result.summary(), site_rows(result)
        np.testing.assert_allclose(table.estimate, [0.96774771, 0.88470297, 1.0125205, 1.1833289])
        np.testing.assert_allclose(table.std_error, [0.131311, 0.118745, 0.148013, 0.114304], 1e-5)
        keys = "cochran_q", "cochran_p", "tau_squared", "i_squared"
        expected = [3.4999939, 0.32076291, 0.0045736709, 0.14285566]
        np.testing.assert_allclose([summary[key]["dose"] for key in keys], expected, 1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        ("ill ~ dose + age", {}, [0.41765707, 0.18059399]),
        ("ill ~ dose + age + (1 | site)", {}, [0.41765707, 0.18059399]),
        ("amount ~ dose + (1 | person)", {}, [0.76541421, 0.087263659]),
        ("count ~ dose + (1 | person)", {"task": "count"}, [0.41479366, 0.057159565]),
        ("Surv(time, died) ~ dose", {"cluster": "person"}, [0.41835495, 0.052706776]),
    ],
)
def test_a_site_fits_the_same_model(formula, options, expected):
    """The values are from glm, lmer, glmer and coxph on subset(d, centre == "c1")."""
    at_site = site_rows(by_site(formula, **options)).loc["c1", ["estimate", "std_error"]]
    np.testing.assert_allclose(at_site, expected, 1e-4)


@pytest.mark.slow
def test_small_sites_and_terms_without_an_estimate_are_shown_as_such(tmp_path):
    frame = FRAME.assign(centre=FRAME.centre.mask(FRAME.index < 6, "<b>tiny"))
    frame.loc[frame.centre == "c0", "arm"] = frame.arm.replace("c", "b")
    frame.loc[(frame.centre == "c1") & (frame.arm == "c"), "ill"] = 1
    frame.loc[frame.centre == "c2", "ill"] = 0
    result = by_site("ill ~ dose + arm", frame, out=tmp_path)
    assert result.summary()["by_site_left_out"] == {
        "<b>tiny": "it has fewer than 10 rows",
        "c2": "no term has a finite estimate",
    }
    assert site_rows(result, "armc").estimate.isna().to_dict() == {
        "c0": True,
        "c1": True,
        "c3": False,
    }
    assert list(result.summary()["cochran_q"]) == ["dose", "armb"]
    page = (tmp_path / "report.html").read_text()
    assert page.count("<td>left out</td>") == 2 * 3 and "<b>tiny" not in page
    assert len(pd.read_csv(tmp_path / "by_site.csv")) == 3 * 3 and "I²" in repr(result)


def test_a_sites_rules_may_forbid_its_estimates_and_allow_the_fit(tmp_path):
    (rules := tmp_path / "rules.toml").write_text("own_estimates = false")
    result = by_site("amount ~ dose", rules=rules)
    assert result.status == "converged" and not result.site_table()
    assert set(result.by_site.left_out.values()) == {"its rule own_estimates forbids them"}
    assert len(by_site("amount ~ dose", rules="default").site_table()) == 4


def test_simulated_sites_have_no_estimates_and_masks_or_penalties_are_refused():
    result = fit(FRAME, formula="amount ~ dose", by_site=True)
    assert result.by_site is None and "all of one site" in result.notes[-1]
    for options in ({"secure": True}, {"l2": 1.0}):
        with pytest.raises(InputError, match="--by-site"):
            by_site("amount ~ dose", **options)


def test_a_sites_own_fit_gets_past_an_inflection_of_the_likelihood():
    """The values are from glmer(y ~ x + (1 | id), poisson, nAGQ = 25) at the first centre."""
    draw, ids = np.random.default_rng(1), np.arange(160) // 4
    frame = pd.DataFrame({"centre": ids // 20, "id": ids, "x": draw.normal(size=160)})
    result = by_site("y ~ x + (1 | id)", frame.assign(y=draw.poisson(2, 160)), task="count")
    at_site = site_rows(result, "x").loc["0", ["estimate", "std_error"]]
    np.testing.assert_allclose(at_site, [-0.04650054, 0.10257492], 1e-5)
