"""Measures how much several independent estimates of one effect differ, as in a meta-analysis.

The results agree with those of R's `metafor::rma`.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array

_GRID_POINTS = 60  # the number of positive values of τ that are tried before the best is refined


def cochran_q(estimates: Array, variances: Array) -> float:
    """Return Cochran's (1954) Q, the sum of the estimates' squared distances from their mean.

    Both the mean and the sum are weighted by the inverse variances.
    """
    mean = np.average(estimates, weights=1 / variances)
    return float((np.square(estimates - mean) / variances).sum())


def tau_squared(estimates: Array, variances: Array) -> float:
    """Estimate τ², the variance of the true effects behind the estimates, by REML.

    This is the random-effects model of a meta-analysis (Viechtbauer, 2005), in which `variances`
    are the estimates' known sampling variances.
    """
    from scipy.optimize import minimize_scalar

    def criterion(tau: float) -> float:
        """Return minus twice the restricted log-likelihood, up to a constant, to be minimised.

        `tau` is a candidate for the standard deviation of the true effects.
        """
        totals = variances + tau**2
        return cochran_q(estimates, totals) + float(
            np.log(totals).sum() + np.log((1 / totals).sum())
        )

    # The criterion can have several local minima, so a grid comes before the local search.
    grid = np.append(0.0, np.ptp(estimates) * np.geomspace(1e-6, 2, _GRID_POINTS))
    best = int(np.argmin([criterion(tau) for tau in grid]))
    if best == 0:
        return 0.0
    bounds = grid[[best - 1, min(best + 1, _GRID_POINTS)]]
    tau = minimize_scalar(criterion, bounds=bounds, options={"xatol": 1e-8 * grid[best]}).x
    return float(tau**2)
