"""Computes a number by which a site and the server notice that the site's data have changed."""

import numpy as np

from sadmm_flwr.common.arrays import norm
from sadmm_flwr.problems.problem import Problem

_LARGEST_FINGERPRINT = 1e100  # A larger value is taken to have overflowed.


def data_fingerprint(problem: Problem, size: int) -> float | None:
    """Return a number that changes when the site's data do, so that such a change is noticed.

    It is mainly the loss at an arbitrary vector of `size` parameters, the same one in every call.
    If that overflows, the problem's starting point is used instead. If that fails too, the result
    is None.
    """
    point = 0.5 + 0.25 * np.sin(np.arange(size))
    with np.errstate(all="ignore"):
        if problem.constrained and problem.program.private_count:
            # The data of such a problem may appear only in its constraints.
            evaluations = [problem.program.linearize(u) for u in (point, problem.program.start)]
            sums = [each.loss + float(each.constraint_values.sum()) for each in evaluations]
            return next((value for value in sums if abs(value) < _LARGEST_FINGERPRINT), None)
        value = problem.loss(point)
        if problem.output_map is not None:
            value += norm(problem.output_map @ point)
        if not abs(value) < _LARGEST_FINGERPRINT:
            value = problem.loss(problem.start())
    return value if abs(value) < _LARGEST_FINGERPRINT else None
