"""`--l1 auto`: cross-validation over all sites, along a path of penalties.

Every fold and a batch of penalties take their proximal Newton steps in the same exchange. Each
batch starts from the last one's quadratic models.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array, flatten, symmetric
from sadmm_flwr.errors import InputError
from sadmm_flwr.methods.penalties import ElasticNet
from sadmm_flwr.models.problem import Problem

FOLDS = 5  # fold number FOLDS holds no row out
PENALTIES, _SPAN = 30, 1e-3
MOST_PARAMETERS = 400
_BATCH, _EXCHANGES_A_BATCH, _MOST_EXCHANGES = 6, 5, 31
_TOLERANCE = 1e-8
_OVERFLOW = 1e100

Total = Callable[[Array, int], Array]  # sends numbers, and returns the sum of so many


def evaluate(whole: Problem, part: Callable[[Array], Problem], first: int, values: Array) -> Array:
    """A site's answer. Its rows go to the folds in turn, starting with fold `first`.

    A query is a fold, whether derivatives are wanted, and a point.
    """
    queries, upper = values.reshape(-1, 2 + whole.size), np.triu_indices(whole.size)
    folds, answers = (first + np.arange(whole.rows)) % FOLDS, [np.zeros(0)] * len(queries)
    for fold in np.unique(queries[:, 0]):
        rows = folds != fold
        problem = whole if rows.all() else part(rows) if rows.any() else None
        for index in np.flatnonzero(queries[:, 0] == fold):
            derive, x = queries[index, 1], queries[index, 2:]
            found = np.zeros(_answer_size(whole.size, bool(derive)))
            if problem is not None and derive:
                loss, gradient, hessian = problem.hessian(x)
                found[2:] = flatten([loss, gradient, hessian[upper]])
            elif problem is not None:
                found[2] = problem.loss(x)
            # For a partial likelihood too, what the held-out rows add is this difference.
            found[:2] = rows.sum(), 0.0 if problem is whole else whole.loss(x) - found[2]
            answers[index] = np.where(np.abs(found) < _OVERFLOW, found, _OVERFLOW)
    return np.concatenate(answers)


def _answer_size(size: int, derive: bool) -> int:
    return 3 + derive * (size + size * (size + 1) // 2)


@dataclass
class _Quadratic:
    center: Array
    rows: float
    held_out: float
    loss: float
    gradient: Array
    hessian: Array


@dataclass
class _Fit:
    """One fold at one penalty."""

    fold: int
    penalty: ElasticNet
    model: _Quadratic
    trial: Array
    done: bool = False

    def objective(self, model: _Quadratic) -> float:
        return model.loss + self.penalty.value(model.center)

    def propose(self) -> float:
        """Returns the decrease that the model promises."""
        model = self.model
        floor = 1e-10 * (model.hessian.diagonal() + 1e-6 * model.hessian.diagonal().max()) + 1e-200
        self.trial = self.penalty.minimize_model(
            model.center, model.gradient, model.hessian + np.diag(floor)
        )
        step = self.trial - model.center
        smooth = step @ (model.gradient + model.hessian @ step / 2)
        return self.penalty.value(model.center) - self.penalty.value(self.trial) - float(smooth)

    def take(self, tried: _Quadratic) -> None:
        if self.objective(tried) > self.objective(self.model) + 1e-12 * abs(self.model.loss):
            self.trial = self.model.center + (self.trial - self.model.center) / 4
        else:
            self.model = tried
            self.done = self.propose() <= _TOLERANCE * abs(self.objective(tried))


@dataclass
class Path:
    """Largest penalty first. It ends where the fits did not converge in the exchanges allowed."""

    penalties: Array
    losses: Array  # by fold and penalty: of the held-out rows, for each of them
    parameters: Array  # by penalty, on all rows

    @property
    def errors(self) -> Array:
        return self.losses.mean(axis=0)

    @property
    def best(self) -> int:
        return int(self.errors.argmin())


def _measure(total: Total, points: list[tuple[int, Array]], derive: bool) -> list[_Quadratic]:
    size = points[0][1].size
    queries = flatten([[fold, derive, *x] for fold, x in points])
    sums = total(queries, len(points) * _answer_size(size, derive)).reshape(len(points), -1)
    models = []
    for (_, x), own in zip(points, sums, strict=True):
        (rows, held_out, loss), gradient, packed = np.split(own, [3, 3 + size])
        hessian = symmetric(packed, size) if derive else packed
        models.append(_Quadratic(x, rows, held_out, loss, gradient, hessian))
    return models


def _largest_penalty(model: _Quadratic, penalized: Array) -> float:
    """The least at which every penalised parameter is zero, by the quadratic model."""
    free = penalized == 0
    step = np.linalg.lstsq(model.hessian[np.ix_(free, free)], -model.gradient[free])[0]
    return float(np.abs(model.gradient + model.hessian[:, free] @ step)[~free].max()) or 1.0


def cross_validate(total: Total, penalized: Array, l2: float, quadratic: bool) -> Path:
    if penalized.size > MOST_PARAMETERS:
        raise InputError(
            f"--l1 auto sends Hessians for many models at once, so it takes up to "
            f"{MOST_PARAMETERS} parameters, not {penalized.size:,}; give --l1 a number"
        )
    origins = _measure(total, [(fold, np.zeros(penalized.size)) for fold in range(FOLDS + 1)], True)
    rows = origins[-1].rows
    if min(rows - origin.rows for origin in origins[:-1]) < 2:
        raise InputError(f"--l1 auto needs two rows or more in each of {FOLDS} folds")
    grid = _largest_penalty(origins[-1], penalized) * np.geomspace(1, _SPAN, PENALTIES)
    grid = np.array([float(f"{value:.6g}") for value in grid])

    def begin(l1: float, models: list[_Quadratic]) -> list[_Fit]:
        fits = []
        for fold, model in enumerate(models):
            # As in scikit-learn, only a sum of squares keeps its penalty for each row.
            share = penalized * (model.rows / rows if quadratic else 1.0)
            fits.append(_Fit(fold, ElasticNet(l1 * share, l2 * share), model, model.center))
            fits[-1].propose()
        return fits

    table = (
        _solve_exactly(total, [begin(l1, origins) for l1 in grid])
        if quadratic
        else _follow(total, grid, begin, origins)
    )
    if not table:
        raise InputError("--l1 auto found no fit that converges; give --l1 a number")
    losses = np.array(
        [[fit.model.held_out / (rows - fit.model.rows) for fit in fits[:-1]] for fits in table]
    )
    return Path(grid[: len(table)], losses.T, np.array([fits[-1].trial for fits in table]))


def _solve_exactly(total: Total, table: list[list[_Fit]]) -> list[list[_Fit]]:
    """The first models are exact, so only the held-out losses are still to be asked for."""
    fits = [fit for own in table for fit in own[:-1]]
    for fit, tried in zip(
        fits, _measure(total, [(f.fold, f.trial) for f in fits], False), strict=True
    ):
        fit.model = tried
    return table


def _follow(
    total: Total,
    grid: Array,
    begin: Callable[[float, list[_Quadratic]], list[_Fit]],
    origins: list[_Quadratic],
) -> list[list[_Fit]]:
    table: list[list[_Fit]] = []
    age = 0
    for _ in range(_MOST_EXCHANGES):
        settled = all(fit.done for fits in table for fit in fits)
        if len(table) < len(grid) and (settled or age >= _EXCHANGES_A_BATCH):
            models, age = [fit.model for fit in table[-1]] if table else origins, 0
            table += [begin(l1, models) for l1 in grid[len(table) :][:_BATCH]]
        elif settled:
            break
        active, age = [fit for fits in table for fit in fits if not fit.done], age + 1
        for fit, tried in zip(
            active, _measure(total, [(f.fold, f.trial) for f in active], True), strict=True
        ):
            fit.take(tried)
    finished = [all(fit.done for fit in fits) for fits in table]
    return table[: [*finished, False].index(False)]
