"""Many models at once, each on all training rows but one fold, for cross-validation."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import CROSS_VALIDATION_HESSIAN
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.family import Family
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import FOLDS as FOLDS
from sadmm_flwr.studies.queries.site import Site

_OVERFLOW = 1e100


@dataclass(frozen=True)
class FoldModels(SumQuery):
    name = "path"
    folds: list[int]  # the one that each model leaves out; FOLDS for none
    points: Array  # the models, end to end
    derivatives: bool
    first_folds: dict[str, int]  # by site, the fold that is dealt its first row
    # For each model, the parameters that its Hessian covers; None is all of them.
    subsets: list[list[int]] | None = None

    def discloses(self) -> Disclosure:
        what = "the loss, gradient and Hessian of many models, each on four fifths of the rows"
        return Disclosure(what, methods=("newton",))

    def _checked_subsets(self, size: int) -> list[Array]:
        asked = [range(size)] * len(self.folds) if self.subsets is None else self.subsets
        subsets = [np.array(subset, dtype=int) for subset in asked]
        most = CROSS_VALIDATION_HESSIAN
        sound = all(
            0 < subset.size <= most and (np.diff(np.r_[-1, subset, size]) > 0).all()
            for subset in subsets
        )
        if not sound or len(subsets) != len(self.folds):
            raise InputError(f"each model needs 1 to {most} rising indices below {size}")
        return subsets

    def compute(self, site: Site) -> Sums:
        if not site.job.folds:
            raise InputError("it was asked about folds in a run that has none")
        whole, training, count = site.problem, site.training, len(self.folds)
        folds = site.folds(self.first_folds.get(site.name, 0))
        points, subsets = self.points.reshape(count, whole.size), self._checked_subsets(whole.size)
        order = max(subset.size for subset in subsets)
        sums: Sums = {name: np.zeros(count) for name in ("rows", "loss", "held_out")}
        sums["gradient"] = np.zeros((count, whole.size * self.derivatives))
        sums["hessian"] = np.zeros((count, order * (order + 1) // 2 * self.derivatives))
        for fold in set(self.folds):
            rows = folds != fold
            problem = whole if rows.all() else rows.any() and site.problem_on(training.take(rows))
            for k in np.flatnonzero(np.array(self.folds) == fold):
                sums["rows"][k] = rows.sum()
                if problem and self.derivatives:
                    loss, gradient, block = _model(site.family, problem, points[k], subsets[k])
                    packed = block[np.triu_indices(len(block))]
                    sums["loss"][k], sums["gradient"][k] = loss, gradient
                    sums["hessian"][k, : packed.size] = packed
                elif problem:
                    sums["loss"][k] = problem.loss(points[k])
                # For a partial likelihood too, what the held-out rows add is this difference.
                if problem is not whole:
                    sums["held_out"][k] = whole.loss(points[k]) - sums["loss"][k]
        strata, names = site.family.strata(training.outcomes), site.family.stratum_names
        cells = np.bincount(strata * FOLDS + folds, minlength=len(names) * FOLDS)
        sums["strata"] = cells.reshape(-1, FOLDS)
        return {k: np.where(np.abs(v) < _OVERFLOW, v, _OVERFLOW) for k, v in sums.items()}


def _model(family: Family, problem: Problem, x: Array, subset: Array) -> tuple[float, Array, Array]:
    """The loss, the whole gradient, and the curvature among the parameters `subset`."""
    if subset.size == x.size:
        return family.information(problem, x)
    if (narrow := problem.restricted(x, subset)) is None:
        return problem.hessian_block(x, subset)
    return *problem.gradient(x), family.information(narrow, x[subset])[2]
