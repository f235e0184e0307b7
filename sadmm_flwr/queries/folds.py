"""Many models at once, each on all training rows but one fold, for cross-validation."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array, Sums
from sadmm_flwr.errors import InputError
from sadmm_flwr.queries.query import Disclosure, SumQuery
from sadmm_flwr.queries.site import FOLDS as FOLDS
from sadmm_flwr.queries.site import Site

_OVERFLOW = 1e100


@dataclass(frozen=True)
class FoldModels(SumQuery):
    name = "path"
    folds: list[int]  # the one that each model leaves out; FOLDS for none
    points: Array  # the models, end to end
    derivatives: bool
    first_folds: dict[str, int]  # by site, the fold that is dealt its first row

    def discloses(self) -> Disclosure:
        what = "the loss, gradient and Hessian of many models, each on four fifths of the rows"
        return Disclosure(what, methods=("newton",))

    def compute(self, site: Site) -> Sums:
        if not site.job.folds:
            raise InputError("it was asked about folds in a run that has none")
        whole, training, count = site.problem, site.training, len(self.folds)
        folds = site.folds(self.first_folds.get(site.name, 0))
        points, upper = self.points.reshape(count, whole.size), np.triu_indices(whole.size)
        sums: Sums = {name: np.zeros(count) for name in ("rows", "loss", "held_out")}
        sums["gradient"] = np.zeros((count, whole.size * self.derivatives))
        sums["hessian"] = np.zeros((count, upper[0].size * self.derivatives))
        for fold in set(self.folds):
            rows = folds != fold
            problem = whole if rows.all() else rows.any() and site.problem_on(training.take(rows))
            for k in np.flatnonzero(np.array(self.folds) == fold):
                sums["rows"][k] = rows.sum()
                if problem and self.derivatives:
                    loss, gradient, hessian = site.family.information(problem, points[k])
                    sums["loss"][k], sums["gradient"][k] = loss, gradient
                    sums["hessian"][k] = hessian[upper]
                elif problem:
                    sums["loss"][k] = problem.loss(points[k])
                # For a partial likelihood too, what the held-out rows add is this difference.
                if problem is not whole:
                    sums["held_out"][k] = whole.loss(points[k]) - sums["loss"][k]
        strata, names = site.family.strata(training.outcomes), site.family.stratum_names
        cells = np.bincount(strata * FOLDS + folds, minlength=len(names) * FOLDS)
        sums["strata"] = cells.reshape(-1, FOLDS)
        return {k: np.where(np.abs(v) < _OVERFLOW, v, _OVERFLOW) for k, v in sums.items()}
