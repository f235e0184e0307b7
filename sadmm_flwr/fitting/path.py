"""`--l1 auto`: cross-validation over all sites, along a path of penalties.

Every fold and a batch of penalties take their proximal Newton steps in the same exchange. Each
batch starts from the last one's quadratic models.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array, Sums, flatten, symmetric
from sadmm_flwr.errors import InputError
from sadmm_flwr.fitting.channel import Channel
from sadmm_flwr.fitting.plan import Plan
from sadmm_flwr.methods.penalties import ElasticNet
from sadmm_flwr.queries.folds import FOLDS, FoldModels
from sadmm_flwr.tables.summary import Summary
from sadmm_flwr.text import alphabetical

PENALTIES, _SPAN = 30, 1e-3
MOST_PARAMETERS = 400
_BATCH, _EXCHANGES_A_BATCH, _MOST_EXCHANGES = 6, 5, 31
_MOST_DEALS, _MOST_NULL_STEPS = 6, 12
_TOLERANCE = 1e-8

Points = list[tuple[int, Array]]  # each with the fold that it leaves out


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

    def ask(self, points: Points, derivatives: bool) -> Sums:
        folds, models = [fold for fold, _ in points], flatten([x for _, x in points])
        return self.channel.total(FoldModels(folds, models, derivatives, self.first_folds))

    def measure(self, points: Points, derivatives: bool = True) -> list[_Quadratic]:
        return _quadratics(points, self.ask(points, derivatives))


def _quadratics(points: Points, sums: Sums) -> list[_Quadratic]:
    models = []
    for k, (_, x) in enumerate(points):
        rows, held_out, loss = (float(sums[name][k]) for name in ("rows", "held_out", "loss"))
        packed = sums["hessian"][k]
        hessian = symmetric(packed, x.size) if packed.size else packed
        models.append(_Quadratic(x, rows, held_out, loss, sums["gradient"][k], hessian))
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
    points = [(fold, np.zeros(plan.penalized.size)) for fold in range(FOLDS + 1)]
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


def _largest_penalty(folds: _Folds, model: _Quadratic, penalized: Array, quadratic: bool) -> float:
    """The least at which every penalised parameter is zero: the largest slope at the null model."""
    free, found = penalized == 0, 0.0
    for _ in range(_MOST_NULL_STEPS):
        step = np.zeros(free.size)
        step[free] = np.linalg.lstsq(model.hessian[np.ix_(free, free)], -model.gradient[free])[0]
        last, found = found, float(np.abs(model.gradient + model.hessian @ step)[~free].max())
        if quadratic or not step.any() or abs(found - last) <= 1e-6 * found:
            break
        (model,) = folds.measure([(FOLDS, model.center + step)])
    return found * (1 + 2e-5) or 1.0  # the margin covers the grid's rounding


def cross_validate(
    channel: Channel, plan: Plan, summaries: dict[str, Summary], l2: float
) -> PenaltyPath:
    penalized, quadratic = plan.penalized, plan.family.least_squares
    if penalized.size > MOST_PARAMETERS:
        raise InputError(
            f"--l1 auto sends Hessians for many models at once, so it takes up to "
            f"{MOST_PARAMETERS} parameters, not {penalized.size:,}; give --l1 a number"
        )
    folds, origins = _deal(channel, plan, summaries)
    rows = origins[-1].rows
    if min(rows - origin.rows for origin in origins[:-1]) < 2:
        raise InputError(f"--l1 auto needs two rows or more in each of {FOLDS} folds")
    largest = _largest_penalty(folds, origins[-1], penalized, quadratic)
    grid = np.array([float(f"{v:.6g}") for v in largest * np.geomspace(1, _SPAN, PENALTIES)])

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
        if quadratic
        else _follow(folds, grid, begin, origins)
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
    for fit, tried in zip(
        fits, folds.measure([(f.fold, f.trial) for f in fits], False), strict=True
    ):
        fit.model = tried
    return table


def _follow(
    folds: _Folds,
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
            active, folds.measure([(f.fold, f.trial) for f in active]), strict=True
        ):
            fit.take(tried)
    finished = [all(fit.done for fit in fits) for fits in table]
    return table[: [*finished, False].index(False)]
