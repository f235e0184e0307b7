"""`--l1 auto`: cross-validation over all sites, along a path of penalties.

Every fold and a batch of penalties take their proximal Newton steps in the same exchange. Each
batch starts from the last one's quadratic models. In a wide table, each fit has a working set.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, flatten, symmetric
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import CROSS_VALIDATION_HESSIAN
from sadmm_flwr.common.text import alphabetical
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.server.trust_region.working_sets import working_set
from sadmm_flwr.studies.channel import Channel
from sadmm_flwr.studies.fit.plan import Plan
from sadmm_flwr.studies.queries.folds import FOLDS, FoldModels
from sadmm_flwr.studies.tables.design.summary import Summary

PENALTIES = 30
_SPAN, _SPAN_IF_FEW_ROWS = 1e-3, 1e-2  # with more columns than rows, the last fits are all noise
_WIDE, _LEAST_CANDIDATES = 400, 60  # parameters
_BATCH, _EXCHANGES_A_BATCH, _MOST_EXCHANGES = 6, 5, 31
_MOST_DEALS, _MOST_NULL_STEPS = 6, 12
_TOLERANCE = 1e-8


@dataclass
class _Point:
    fold: int  # that it leaves out
    x: Array
    subset: Array  # the parameters that its Hessian is to cover


@dataclass
class _Quadratic:
    center: Array
    rows: float
    held_out: float
    loss: float
    gradient: Array
    subset: Array
    hessian: Array  # among the subset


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

    def point(self) -> _Point:
        """What to measure next."""
        subset = self.model.subset
        if self.trial.size > _WIDE:
            chosen, l1 = self.trial != 0, self.penalty.l1
            taken = int(np.count_nonzero(chosen | (l1 == 0)))
            count = min(max(_LEAST_CANDIDATES, taken // 2), CROSS_VALIDATION_HESSIAN - taken)
            subset = working_set(chosen, self.model.gradient, l1, count)
        return _Point(self.fold, self.trial, subset)

    def propose(self) -> float:
        """Returns the decrease that the model promises."""
        model, subset = self.model, self.model.subset
        center, gradient, hessian = model.center[subset], model.gradient[subset], model.hessian
        penalty = ElasticNet(self.penalty.l1[subset], self.penalty.l2[subset])
        floor = 1e-10 * (hessian.diagonal() + 1e-6 * hessian.diagonal().max()) + 1e-200
        found = penalty.minimize_model(center, gradient, hessian + np.diag(floor))
        self.trial, step = model.center.copy(), found - center
        self.trial[subset] = found
        smooth = step @ (gradient + hessian @ step / 2)
        return penalty.value(center) - penalty.value(found) - float(smooth)

    def take(self, tried: _Quadratic) -> None:
        if self.objective(tried) > self.objective(self.model) + 1e-12 * abs(self.model.loss):
            self.trial = self.model.center + (self.trial - self.model.center) / 4
        else:
            self.model, pulled = tried, np.abs(tried.gradient) > self.penalty.l1 * (1 + 1e-4)
            solved = self.propose() <= _TOLERANCE * abs(self.objective(tried))
            self.done = solved and not np.delete(pulled, tried.subset).any()

    @property
    def is_too_large(self) -> bool:
        """For any working set that the sites would measure."""
        taken = (self.trial != 0) | (self.penalty.l1 == 0)
        return int(np.count_nonzero(taken)) > CROSS_VALIDATION_HESSIAN - _LEAST_CANDIDATES


@dataclass
class PenaltyPath:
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


@dataclass
class _Folds:
    """The sites' rows as they were dealt to the folds."""

    channel: Channel
    first_folds: dict[str, int]

    def ask(self, points: list[_Point], derivatives: bool) -> Sums:
        folds, models = [point.fold for point in points], flatten([point.x for point in points])
        subsets = [point.subset.tolist() for point in points] if points[0].x.size > _WIDE else None
        return self.channel.total(FoldModels(folds, models, derivatives, self.first_folds, subsets))

    def measure(self, points: list[_Point], derivatives: bool = True) -> list[_Quadratic]:
        return _quadratics(points, self.ask(points, derivatives))


def _quadratics(points: list[_Point], sums: Sums) -> list[_Quadratic]:
    models = []
    for k, point in enumerate(points):
        rows, held_out, loss = (float(sums[name][k]) for name in ("rows", "held_out", "loss"))
        gradient = sums["gradient"][k].copy()  # a view would keep the whole exchange in memory
        order = point.subset.size
        packed = sums["hessian"][k, : order * (order + 1) // 2]
        hessian = symmetric(packed, order) if packed.size else packed
        models.append(_Quadratic(point.x, rows, held_out, loss, gradient, point.subset, hessian))
    return models


def _deal(
    channel: Channel, plan: Plan, summaries: dict[str, Summary]
) -> tuple[_Folds, list[_Quadratic]]:
    """Folds that each have their share of a rare class, and their models at zero.

    Each site deals its own rows evenly. If the sites' few still meet in the same folds, they begin
    at other ones.
    """
    sites = alphabetical(name for site, own in summaries.items() for name in own.members or [site])
    made_up = any(own.made_up for own in summaries.values())  # then they are dealt as one
    zeros = np.zeros(plan.penalized.size)
    subset = working_set(zeros != 0, zeros, plan.penalized, 1 if zeros.size > _WIDE else zeros.size)
    points = [_Point(fold, zeros, subset) for fold in range(FOLDS + 1)]
    generator, deals = np.random.default_rng(0), []
    firsts = np.arange(len(sites)) * (not made_up)
    for _ in range(1 if made_up else _MOST_DEALS):
        folds = _Folds(channel, dict(zip(sites, (firsts % FOLDS).tolist(), strict=True)))
        sums = folds.ask(points, True)
        reached, rows = (sums["strata"] > 0).sum(axis=1), sums["strata"].sum(axis=1)
        shortfall = (np.minimum(rows, FOLDS) - reached).sum() + FOLDS * (reached == 1).sum()
        deals.append((shortfall, folds, sums))
        if not shortfall:
            break
        firsts = generator.integers(FOLDS, size=len(sites))
    _, folds, sums = min(deals, key=lambda deal: deal[0])
    for name, counts in zip(plan.family.stratum_names, sums["strata"], strict=True):
        if np.count_nonzero(counts) == 1:
            raise InputError(
                f"--l1 auto needs {name} in two folds or more, and too few rows have it; "
                "give --l1 a number"
            )
    return folds, _quadratics(points, sums)


def _largest_penalty(folds: _Folds, model: _Quadratic, penalized: Array, exact: bool) -> float:
    """The least at which every penalised parameter is zero: the largest slope at the null model."""
    subset, found = model.subset, 0.0
    free = penalized[subset] == 0
    for _ in range(_MOST_NULL_STEPS):
        step, slopes, x = np.zeros(subset.size), model.gradient.copy(), model.center.copy()
        step[free] = np.linalg.lstsq(model.hessian[np.ix_(free, free)], -slopes[subset][free])[0]
        slopes[subset] += model.hessian @ step
        last, found = found, float(np.abs(slopes[penalized > 0]).max())
        if exact or not step.any() or abs(found - last) <= 1e-6 * found:
            break
        x[subset] += step
        (model,) = folds.measure([_Point(FOLDS, x, subset)])
    return found * (1 + 2e-5) or 1.0  # the margin covers the grid's rounding


def cross_validate(
    channel: Channel, plan: Plan, summaries: dict[str, Summary], l2: float
) -> PenaltyPath:
    penalized, quadratic = plan.penalized, plan.family.least_squares
    wide = penalized.size > _WIDE
    if wide and np.count_nonzero(penalized == 0) > CROSS_VALIDATION_HESSIAN - 2 * _LEAST_CANDIDATES:
        raise InputError("--l1 auto has too many terms without a penalty; give --l1 a number")
    exact = quadratic and not wide  # the first models hold everywhere
    folds, origins = _deal(channel, plan, summaries)
    rows = origins[-1].rows
    if min(rows - origin.rows for origin in origins[:-1]) < 2:
        raise InputError(f"--l1 auto needs two rows or more in each of {FOLDS} folds")
    largest = _largest_penalty(folds, origins[-1], penalized, exact)
    span = _SPAN_IF_FEW_ROWS if wide and rows < penalized.size else _SPAN
    grid = np.array([float(f"{v:.6g}") for v in largest * np.geomspace(1, span, PENALTIES)])

    def begin(l1: float, models: list[_Quadratic]) -> list[_Fit]:
        fits = []
        for fold, model in enumerate(models):
            # As in scikit-learn, only a sum of squares keeps its penalty for each row.
            share = penalized * (model.rows / rows if quadratic else 1.0)
            fits.append(_Fit(fold, ElasticNet(l1 * share, l2 * share), model, model.center))
            fits[-1].propose()
        return fits

    table = (
        _solve_exactly(folds, [begin(l1, origins) for l1 in grid])
        if exact
        else _follow(folds, grid, begin, origins, wide)
    )
    if not table:
        raise InputError("--l1 auto found no fit that converges; give --l1 a number")
    losses = np.array(
        [[fit.model.held_out / (rows - fit.model.rows) for fit in fits[:-1]] for fits in table]
    )
    return PenaltyPath(grid[: len(table)], losses.T, np.array([fits[-1].trial for fits in table]))


def _solve_exactly(folds: _Folds, table: list[list[_Fit]]) -> list[list[_Fit]]:
    """The first models are exact, so only the held-out losses are still to be asked for."""
    fits = [fit for own in table for fit in own[:-1]]
    for fit, tried in zip(fits, folds.measure([fit.point() for fit in fits], False), strict=True):
        fit.model = tried
    return table


def _follow(
    folds: _Folds,
    grid: Array,
    begin: Callable[[float, list[_Quadratic]], list[_Fit]],
    origins: list[_Quadratic],
    wide: bool,
) -> list[list[_Fit]]:
    table: list[list[_Fit]] = []
    age = 0
    for _ in range(_MOST_EXCHANGES * (2 if wide else 1)):
        settled = all(fit.done for fits in table for fit in fits)
        if wide and settled and _is_past_its_best(table):
            break
        if len(table) < len(grid) and (settled or (age >= _EXCHANGES_A_BATCH and not wide)):
            models, age = [fit.model for fit in table[-1]] if table else origins, 0
            table += [begin(l1, models) for l1 in grid[len(table) :][:_BATCH]]
        if any(large := [any(fit.is_too_large for fit in fits) for fits in table]):
            table, grid = table[: large.index(True)], grid[: large.index(True)]
        active, age = [fit for fits in table for fit in fits if not fit.done], age + 1
        if not active:
            break
        for fit, tried in zip(active, folds.measure([f.point() for f in active]), strict=True):
            fit.take(tried)
    finished = [all(fit.done for fit in fits) for fits in table]
    return table[: [*finished, False].index(False)]


def _is_past_its_best(table: list[list[_Fit]]) -> bool:
    """Whether a whole batch of smaller penalties has done worse. They cost more and more."""
    errors = [sum(fit.model.held_out for fit in fits[:-1]) for fits in table]
    return len(errors) > _BATCH and min(errors[-_BATCH:]) > min(errors[:-_BATCH])
