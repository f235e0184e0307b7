"""Chooses the ℓ1 (lasso) weight for `--l1 auto`, by cross-validation over all sites.

It follows a path of decreasing penalties with warm starts, as in Friedman, Hastie and Tibshirani,
"Regularization paths for generalized linear models via coordinate descent" (2010). Each fit takes
proximal Newton steps. To save exchanges of messages with the sites, all folds of a batch of
penalties take their steps in the same exchange. In a table with many columns, each fit moves only a
working set: the parameters that are not zero, and those most likely to leave zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, flatten, symmetric_from_triangle
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import CROSS_VALIDATION_HESSIAN
from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.working_set_rule import FEWEST_CANDIDATES, is_wide, next_working_set
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.fit.specification import Specification
from sadmm_flwr.studies.queries.folds import FoldModels
from sadmm_flwr.studies.queries.site import FOLDS
from sadmm_flwr.studies.tables.design.summary import Summary

_PENALTIES = 30  # on the path, evenly spaced in their logarithm
# The smallest penalty as a share of the largest. With more columns than rows the path is shorter,
# since its last fits would be all noise.
_SPAN = 1e-3
_SPAN_IF_FEW_ROWS = 1e-2
_BATCH = 6  # the penalties that begin together
_EXCHANGES_PER_BATCH = 5  # after which the next batch begins, even if this one is not done
_MOST_EXCHANGES = 31  # so that all five batches get their turn; a wide table has twice as many
_MOST_DEALS = 6  # attempts to deal the rows so that every fold has a rare class
_MOST_NULL_STEPS = 12  # Newton steps towards the model that has only its unpenalised terms
_TOLERANCE = 1e-8  # A fit is done when a step promises less than this share of its objective.


@dataclass
class _FoldPoint:
    """Describes one evaluation that cross-validation asks of the sites.

    They are to compute the loss and its derivatives at the parameters `x`, on all rows except those
    of one fold.
    """

    fold: int  # the fold to leave out; `FOLDS` leaves out none
    x: Array
    subset: Array  # the indices of the parameters that the Hessian is to cover


@dataclass
class _Quadratic:
    """Holds the loss, gradient and Hessian at the parameters `center`, summed over the sites.

    They are of the rows outside one fold of cross-validation, and define a quadratic approximation
    of that loss. The loss of the fold's own rows is kept too.
    """

    center: Array
    rows: float  # the number of rows outside the fold
    held_out: float  # the loss of the fold's own rows
    loss: float
    gradient: Array
    subset: Array
    hessian: Array  # among the parameters in `subset`


@dataclass
class _FoldFit:
    """Holds the state of one lasso fit in cross-validation, and takes its proximal Newton steps.

    The fit is at one weight of the penalty, and on the rows outside one fold.
    """

    fold: int
    penalty: ElasticNet
    model: _Quadratic  # about the best point so far
    trial: Array  # the point to measure next
    wide: bool  # whether it moves only a working set
    done: bool = False

    def objective(self, model: _Quadratic) -> float:
        """Return the loss plus this fit's lasso penalty, at the parameters `model.center`.

        `model` holds the loss that the sites have computed there.
        """
        return model.loss + self.penalty.value(model.center)

    def point(self) -> _FoldPoint:
        """Return the request that has the sites evaluate this fit's next candidate parameters.

        It also says which parameters the Hessian is to cover. If there are very many, it covers
        only those that are unpenalised or not zero, and those most likely to leave zero.
        """
        subset = self.model.subset
        if self.wide:
            subset = next_working_set(
                self.trial != 0, self.model.gradient, self.penalty.l1, CROSS_VALIDATION_HESSIAN
            )
        return _FoldPoint(self.fold, self.trial, subset)

    def propose(self) -> float:
        """Compute a proximal Newton step, and store where it leads in `trial`, to be tried next.

        The step minimises the penalty plus the quadratic approximation of the loss about the best
        point so far. Return by how much that approximation expects the objective to fall.
        """
        model, subset = self.model, self.model.subset
        center, gradient, hessian = model.center[subset], model.gradient[subset], model.hessian
        penalty = ElasticNet(self.penalty.l1[subset], self.penalty.l2[subset])
        # This tiny ridge keeps the model solvable if columns are collinear or constant.
        ridge = 1e-10 * (hessian.diagonal() + 1e-6 * hessian.diagonal().max()) + 1e-200
        minimum = penalty.minimize_model(center, gradient, hessian + np.diag(ridge))
        self.trial = model.center.copy()
        self.trial[subset] = minimum
        step = minimum - center
        change_in_loss = step @ (gradient + hessian @ step / 2)
        return penalty.value(center) - penalty.value(minimum) - float(change_in_loss)

    def take(self, tried: _Quadratic) -> None:
        """Accept or reject the latest step, given the loss and derivatives `tried` at its end.

        If the penalised loss has risen, the step is cut to a quarter, to be tried again. Otherwise
        the fit moves there and computes its next step. It sets `done` if that step promises almost
        no gain, and no parameter that was held at zero would leave zero.
        """
        if self.objective(tried) > self.objective(self.model) + 1e-12 * abs(self.model.loss):
            self.trial = self.model.center + (self.trial - self.model.center) / 4
            return
        self.model = tried
        solved = self.propose() <= _TOLERANCE * abs(self.objective(tried))
        would_leave_zero = np.abs(tried.gradient) > self.penalty.l1 * (1 + 1e-4)
        self.done = solved and not np.delete(would_leave_zero, tried.subset).any()

    @property
    def is_too_large(self) -> bool:
        """Return whether this lasso fit has too many nonzero or unpenalised parameters to go on.

        The sites send a Hessian of limited size, which must cover those and some further ones.
        """
        in_use = (self.trial != 0) | (self.penalty.l1 == 0)
        return int(np.count_nonzero(in_use)) > CROSS_VALIDATION_HESSIAN - FEWEST_CANDIDATES


# The fits at one penalty: one without each fold, and a last one on all rows.
_Fits = list[_FoldFit]


@dataclass
class PenaltyPath:
    """Holds the result of cross-validation for each ℓ1 weight that was tried, the largest first.

    The list ends before the first weight whose fits did not converge in the steps allowed.
    """

    penalties: Array
    losses: Array  # by fold and penalty, the mean loss of the fold's held-out rows
    parameters: Array  # by penalty, the fit on all rows

    @property
    def errors(self) -> Array:
        """Return the cross-validation error of each penalty: the mean of the folds' losses."""
        return self.losses.mean(axis=0)

    @property
    def best(self) -> int:
        """Return the index of the penalty with the smallest cross-validation error."""
        return int(self.errors.argmin())


@dataclass
class _Folds:
    """Has the sites evaluate models for cross-validation, under one assignment of rows to folds."""

    channel: Channel
    first_folds: dict[str, int]  # by site, the fold that gets its first row
    wide: bool  # whether the Hessians cover only working sets

    def ask(self, points: list[_FoldPoint], derivatives: bool) -> Sums:
        """Have the sites evaluate all `points` in one request, and return their totals.

        Each point is a vector of parameters with a fold to leave out. The totals have its loss
        outside that fold and within it, and with `derivatives` also its gradient and Hessian.
        """
        folds = [point.fold for point in points]
        models = flatten([point.x for point in points])
        subsets = [point.subset.tolist() for point in points] if self.wide else None
        return self.channel.total(FoldModels(folds, models, derivatives, self.first_folds, subsets))

    def measure(self, points: list[_FoldPoint], derivatives: bool = True) -> list[_Quadratic]:
        """Have the sites evaluate all `points`, and return each one's loss, gradient and Hessian.

        Each point is a vector of parameters with a fold of cross-validation to leave out. Without
        `derivatives`, only the losses are computed.
        """
        return _quadratics(points, self.ask(points, derivatives))


def _quadratics(points: list[_FoldPoint], sums: Sums) -> list[_Quadratic]:
    """Split the sites' summed reply on many parameter vectors into one record for each of them.

    Each record has the loss, the gradient and the Hessian on the rows outside that point's fold of
    cross-validation, and the loss on the fold itself.
    """
    models = []
    for k, point in enumerate(points):
        rows, held_out, loss = (float(sums[name][k]) for name in ("rows", "held_out", "loss"))
        gradient = sums["gradient"][k].copy()  # A view would keep the whole exchange in memory.
        order = point.subset.size
        packed = sums["hessian"][k, : order * (order + 1) // 2]
        hessian = symmetric_from_triangle(packed, order) if packed.size else packed
        models.append(_Quadratic(point.x, rows, held_out, loss, gradient, point.subset, hessian))
    return models


def cross_validate(
    channel: Channel, specification: Specification, summaries: dict[str, Summary], l2: float
) -> PenaltyPath:
    """Cross-validate the model over all sites at a decreasing sequence of ℓ1 (lasso) weights.

    Return the weights, each fold's held-out loss at each of them, and the fits on all rows. Raises
    an `InputError` if there are too few rows for the folds, or if no fit converges.
    """
    penalized, least_squares = specification.penalized, specification.family.least_squares
    wide = _uses_working_sets(specification, sum(summary.rows for summary in summaries.values()))
    if wide and np.count_nonzero(penalized == 0) > CROSS_VALIDATION_HESSIAN - 2 * FEWEST_CANDIDATES:
        raise InputError("--l1 auto has too many terms without a penalty; give --l1 a number")
    exact = least_squares and not wide  # Then the quadratic models at zero hold everywhere.
    folds, at_zero = _deal(channel, specification, summaries, wide)
    rows = at_zero[-1].rows
    if min(rows - model.rows for model in at_zero[:-1]) < 2:
        raise InputError(f"--l1 auto needs two rows or more in each of {FOLDS} folds")
    largest = _largest_penalty(folds, at_zero[-1], penalized, exact)
    span = _SPAN_IF_FEW_ROWS if wide and rows < penalized.size else _SPAN
    grid = np.array([float(f"{l1:.6g}") for l1 in largest * np.geomspace(1, span, _PENALTIES)])

    def begin(l1: float, models: list[_Quadratic]) -> _Fits:
        fits = []
        for fold, model in enumerate(models):
            # As in scikit-learn, a penalty on a sum of squares is in proportion to the rows.
            weights = penalized * (model.rows / rows if least_squares else 1.0)
            fit = _FoldFit(fold, ElasticNet(l1 * weights, l2 * weights), model, model.center, wide)
            fit.propose()
            fits.append(fit)
        return fits

    if exact:
        path = _with_held_out_losses(folds, [begin(l1, at_zero) for l1 in grid])
    else:
        path = _follow(folds, grid, begin, at_zero)
    if not path:
        raise InputError("--l1 auto found no fit that converges; give --l1 a number")
    losses = [[fit.model.held_out / (rows - fit.model.rows) for fit in fits[:-1]] for fits in path]
    parameters = [fits[-1].trial for fits in path]
    return PenaltyPath(grid[: len(path)], np.array(losses).T, np.array(parameters))


def _uses_working_sets(specification: Specification, rows: int) -> bool:
    """Return whether the model is so large that cross-validation moves only some parameters.

    Each lasso fit then moves its working set, which has the parameters that are not zero and those
    most likely to leave zero. The sites send the Hessian of that set alone.
    """
    size = specification.penalized.size
    if size > CROSS_VALIDATION_HESSIAN:
        return True
    # One whole Hessian serves the entire path of a sum of squares. That beats working sets, unless
    # there are so few rows that it is singular.
    if specification.family.least_squares and rows > size:
        return False
    return is_wide(specification.penalized)


def _deal(
    channel: Channel, specification: Specification, summaries: dict[str, Summary], wide: bool
) -> tuple[_Folds, list[_Quadratic]]:
    """Assign the sites' rows to the folds of cross-validation, so that rare classes are spread out.

    Each site deals its own rows to the folds in turn. If the sites' few rows of a class still meet
    in the same folds, other starting folds are tried. Return the best assignment, and the loss with
    its derivatives at all-zero parameters: without each fold, and lastly on all rows. Raises an
    `InputError` if a class is still in only one fold.
    """
    sites = alphabetical(name for site, s in summaries.items() for name in s.members or [site])
    simulated = any(summary.simulated for summary in summaries.values())  # They are dealt as one.
    penalized = specification.penalized
    zeros = np.zeros(penalized.size)
    subset = np.arange(zeros.size)
    if wide:  # No gradient is known yet to choose a working set by, so the first one is tiny.
        unpenalized = int(np.count_nonzero(penalized == 0))
        subset = next_working_set(zeros != 0, zeros, penalized, largest=unpenalized + 1)
    points = [_FoldPoint(fold, zeros, subset) for fold in range(FOLDS + 1)]
    generator = np.random.default_rng(0)
    firsts = np.zeros(len(sites), dtype=int) if simulated else np.arange(len(sites)) % FOLDS
    deals = []
    for _ in range(1 if simulated else _MOST_DEALS):
        folds = _Folds(channel, dict(zip(sites, firsts.tolist(), strict=True)), wide)
        sums = folds.ask(points, derivatives=True)
        deals.append((folds, sums))
        if not _unevenness(sums["strata"]):
            break
        firsts = generator.integers(FOLDS, size=len(sites))
    folds, sums = min(deals, key=lambda deal: _unevenness(deal[1]["strata"]))
    for name, counts in zip(specification.family.stratum_names, sums["strata"], strict=True):
        if np.count_nonzero(counts) == 1:
            raise InputError(
                f"--l1 auto needs {name} in two folds or more, and too few rows have it; "
                "give --l1 a number"
            )
    return folds, _quadratics(points, sums)


def _unevenness(counts: Array) -> float:
    """Return how badly the classes are spread over the folds of cross-validation.

    `counts` has the rows by class and fold. The result counts the folds that each class misses
    although it has enough rows for them, and adds a large amount for a class that is in one fold.
    """
    reached = (counts > 0).sum(axis=1)
    reachable = np.minimum(counts.sum(axis=1), FOLDS)
    return float((reachable - reached).sum() + FOLDS * (reached == 1).sum())


def _largest_penalty(folds: _Folds, model: _Quadratic, penalized: Array, exact: bool) -> float:
    """Return the least ℓ1 weight at which every penalised parameter is zero.

    Cross-validation tries the weights from there downwards. It is the largest absolute entry of the
    gradient once the unpenalised parameters have been fitted, by Newton steps from `model`. With
    `exact`, the loss is quadratic, so one step is enough and the sites are not asked.
    """
    subset, largest = model.subset, 0.0
    free = penalized[subset] == 0
    for _ in range(_MOST_NULL_STEPS):
        gradient = model.gradient.copy()
        step = np.zeros(subset.size)
        step[free] = np.linalg.lstsq(model.hessian[np.ix_(free, free)], -gradient[subset][free])[0]
        gradient[subset] += model.hessian @ step
        previous = largest
        largest = float(np.abs(gradient[penalized > 0]).max())
        if exact or not step.any() or abs(largest - previous) <= 1e-6 * largest:
            break
        x = model.center.copy()
        x[subset] += step
        (model,) = folds.measure([_FoldPoint(FOLDS, x, subset)])
    return largest * (1 + 2e-5) or 1.0  # The margin covers the rounding of the grid.


def _with_held_out_losses(folds: _Folds, path: list[_Fits]) -> list[_Fits]:
    """Have the sites evaluate each solved fit on the fold that it left out, and return `path`.

    `path` has the cross-validation fits at each penalty, and their losses are updated in place.
    This serves least squares, where one step solves a fit without any evaluation at its solution.
    """
    fits = [fit for at_penalty in path for fit in at_penalty[:-1]]
    measured = folds.measure([fit.point() for fit in fits], derivatives=False)
    for fit, model in zip(fits, measured, strict=True):
        fit.model = model
    return path


def _follow(
    folds: _Folds,
    grid: Array,
    begin: Callable[[float, list[_Quadratic]], _Fits],
    at_zero: list[_Quadratic],
) -> list[_Fits]:
    """Run the cross-validation fits for the decreasing ℓ1 weights in `grid`, a batch at a time.

    Return each weight's fits, up to the first weight at which some fit has not converged. `begin`
    starts the fits at one weight from the losses and derivatives of earlier ones, or at first from
    `at_zero`, which has those at all-zero parameters. With very many columns, the search also ends
    when the held-out loss stops improving, or when too many parameters are not zero.
    """
    path: list[_Fits] = []
    batch_age = 0
    for _ in range(2 * _MOST_EXCHANGES if folds.wide else _MOST_EXCHANGES):
        settled = all(map(_are_done, path))
        if folds.wide and settled and _is_past_its_best(path):
            break
        overdue = batch_age >= _EXCHANGES_PER_BATCH and not folds.wide
        if len(path) < len(grid) and (settled or overdue):
            models = [fit.model for fit in path[-1]] if path else at_zero
            path += [begin(l1, models) for l1 in grid[len(path) :][:_BATCH]]
            batch_age = 0
        if folds.wide and len(small_enough := list(takewhile(_are_small, path))) < len(path):
            path = small_enough
            grid = grid[: len(path)]
        if not _step(folds, path):
            break
        batch_age += 1
    return list(takewhile(_are_done, path))


def _step(folds: _Folds, path: list[_Fits]) -> bool:
    """Advance every unfinished cross-validation fit by one step, with one request to the sites.

    Return whether any fit was still unfinished.
    """
    active = [fit for fits in path for fit in fits if not fit.done]
    if active:
        for fit, tried in zip(active, folds.measure([fit.point() for fit in active]), strict=True):
            fit.take(tried)
    return bool(active)


def _are_done(fits: _Fits) -> bool:
    return all(fit.done for fit in fits)


def _are_small(fits: _Fits) -> bool:
    return not any(fit.is_too_large for fit in fits)


def _is_past_its_best(path: list[_Fits]) -> bool:
    """Return whether the latest batch of ℓ1 weights all had a higher held-out loss than the best.

    `path` has the cross-validation fits at each weight, the largest first. With very many columns,
    ever smaller weights cost more and more, so the search then ends.
    """
    errors = [sum(fit.model.held_out for fit in fits[:-1]) for fits in path]
    return len(errors) > _BATCH and min(errors[-_BATCH:]) > min(errors[:-_BATCH])
