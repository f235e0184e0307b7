"""Defines the query for cross-validation, which evaluates many models, each without one fold."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import CROSS_VALIDATION_HESSIAN
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.studies.families.family import Family
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import FOLDS, SiteData

# An answer must be finite, so this stands for any number that is larger, infinite or undefined.
_OVERFLOW = 1e100


@dataclass(frozen=True)
class FoldModels(SumQuery):
    """Asks a site for the losses and derivatives that cross-validation needs, for many models.

    Each model is trained without one fold. For each, the answer has the number of "rows" outside
    that fold, their "loss", "gradient" and "hessian" (its upper triangle), and the loss on the
    "held_out" fold. "strata" counts each fold's rows by kind of outcome, such as the class.
    """

    name = "path"
    folds: list[int]  # the fold that each model leaves out; FOLDS means that it leaves out none
    points: Array  # the parameters of all models, one model after another
    derivatives: bool  # whether the gradients and the Hessians are wanted, or only the losses
    first_folds: dict[str, int]  # This maps each site to the fold that gets its first row.
    # For each model, these are the indices of the parameters that its Hessian covers; None is all.
    subsets: list[list[int]] | None = None

    def discloses(self) -> Disclosure:
        what = "the loss, gradient and Hessian of many models, each on four fifths of the rows"
        return Disclosure(what, methods=("newton",))

    def compute(self, site: SiteData) -> Sums:
        if not site.job.folds:
            raise InputError("it was asked about folds in a run without cross-validation")
        size = site.problem.size
        row_folds = site.folds(self.first_folds.get(site.name, 0))
        points = self.points.reshape(len(self.folds), size)
        subsets = self._checked_subsets(size)
        sums = self._zero_sums(size, max(subset.size for subset in subsets))
        for fold in set(self.folds):
            used = row_folds != fold
            models = [index for index, left_out in enumerate(self.folds) if left_out == fold]
            sums["rows"][models] = used.sum()
            if used.any():
                problem = site.problem if used.all() else site.problem_on(site.training.take(used))
                for index in models:
                    self._evaluate(site.family, problem, points[index], subsets[index], sums, index)
            if not used.all():
                # A Cox model's loss is no sum over rows, but this difference suits it too (Verweij
                # and van Houwelingen, 1993).
                for index in models:
                    sums["held_out"][index] = site.problem.loss(points[index]) - sums["loss"][index]
        sums["strata"] = _rows_by_stratum_and_fold(site, row_folds)
        return {
            name: np.where(np.abs(values) < _OVERFLOW, values, _OVERFLOW)
            for name, values in sums.items()
        }

    def _checked_subsets(self, size: int) -> list[Array]:
        """Return, for each model, the indices of the parameters whose Hessian is asked for.

        By default these are all `size` parameters. Raise an `InputError` unless each model has a
        list of increasing indices below `size` that is neither empty nor too long.
        """
        requested = [range(size)] * len(self.folds) if self.subsets is None else self.subsets
        subsets = [np.array(subset, dtype=int) for subset in requested]
        most = CROSS_VALIDATION_HESSIAN
        are_valid = all(
            0 < subset.size <= most and (np.diff(np.r_[-1, subset, size]) > 0).all()
            for subset in subsets
        )
        if not are_valid or len(subsets) != len(self.folds):
            raise InputError(f"each model needs 1 to {most} rising indices below {size}")
        return subsets

    def _zero_sums(self, size: int, largest_subset: int) -> Sums:
        """Return a site's answer for cross-validation, filled with zeros, with a row per model.

        If derivatives are wanted, a row has room for a gradient of `size` entries, and for the
        upper triangle of a Hessian of `largest_subset` parameters.
        """
        model_count = len(self.folds)
        gradient_size = size if self.derivatives else 0
        hessian_size = largest_subset * (largest_subset + 1) // 2 if self.derivatives else 0
        return {
            "rows": np.zeros(model_count),
            "loss": np.zeros(model_count),
            "held_out": np.zeros(model_count),
            "gradient": np.zeros((model_count, gradient_size)),
            "hessian": np.zeros((model_count, hessian_size)),
        }

    def _evaluate(
        self, family: Family, problem: Problem, x: Array, subset: Array, sums: Sums, index: int
    ) -> None:
        """Evaluate the loss `problem` at the parameters `x`, and store it at `index` in `sums`.

        If derivatives are wanted, also write the gradient, and the upper triangle of the Hessian
        for the parameters whose indices are in `subset`.
        """
        if not self.derivatives:
            sums["loss"][index] = problem.loss(x)
            return
        loss, gradient, block = _information_block(family, problem, x, subset)
        upper = block[np.triu_indices(len(block))]
        sums["loss"][index] = loss
        sums["gradient"][index] = gradient
        sums["hessian"][index, : upper.size] = upper


def _information_block(
    family: Family, problem: Problem, x: Array, subset: Array
) -> tuple[float, Array, Array]:
    """Return the loss at `x`, its whole gradient, and its Hessian for the parameters in `subset`.

    The kind of model (`family`) may supply Fisher's expected information in place of the Hessian.
    """
    if subset.size == x.size:
        return family.information(problem, x)
    smaller = problem.restricted(x, subset)
    if smaller is None:
        return problem.hessian_block(x, subset)
    return *problem.gradient(x), family.information(smaller, x[subset])[2]


def _rows_by_stratum_and_fold(site: SiteData, row_folds: Array) -> Array:
    """Count the site's training rows by kind of outcome, such as class, and cross-validation fold.

    `row_folds` has each row's fold. The result has a row for each kind and a column for each fold.
    """
    strata = site.family.strata(site.training.outcomes)
    cell_count = len(site.family.stratum_names) * FOLDS
    return np.bincount(strata * FOLDS + row_folds, minlength=cell_count).reshape(-1, FOLDS)
