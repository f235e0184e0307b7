"""A site's switch between sensitivity steps and exact solves, under constraints."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from sadmm_flwr.client.constrained.interior_point import InteriorPoint, UnboundedError
from sadmm_flwr.client.constrained.kkt import ROUNDING, Kkt, Model
from sadmm_flwr.client.constrained.predictor import track
from sadmm_flwr.client.steps import FallbackError, Point
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InfeasibleError, SolveError
from sadmm_flwr.problems.program import Program
from sadmm_flwr.protocol.replies import Work
from sadmm_flwr.protocol.requests import StepKind, StepOptions, SubproblemRequest

_FLAT = 1e-7
_SCATTER = (0.1, 0.5, 1.0, 3.0, 10.0)  # of further starts, in natural lengths


class ConstrainedSolver:
    def __init__(self, program: Program) -> None:
        self.program, self.kkt = program, Kkt(program)

    @cached_property
    def _ipopt(self) -> InteriorPoint:
        return InteriorPoint(self.kkt)

    def step(
        self, subproblem: Subproblem, last: Point | None, request: SubproblemRequest, barrier: float
    ) -> tuple[Model, Work]:
        """Solve the subproblem in the way that the request names, and say what that took."""
        kkt, work = self.kkt, Work(request.step)
        multipliers = None if last is None else last.multipliers
        if last is None or multipliers is None or multipliers.size != kkt.equal.size:
            last = None
            work.fallback = None if request.step == StepKind.EXACT else "lost cache"
        elif request.step != StepKind.EXACT:
            try:
                model = kkt.model(subproblem, last.x, multipliers, barrier)
                is_solved = norm(kkt.residual(model, model.duals)) <= 1e-9 * model.size
                if request.step == StepKind.UNCHANGED and is_solved:
                    return model, work
                work.step = StepKind.SENSITIVITY
                return track(kkt, model, subproblem, request.options, work), work
            except FallbackError as reason:
                work.fallback = str(reason)
        work.step = StepKind.EXACT
        model = self._solve_exactly(subproblem, last, request)
        return self._centred(model, subproblem, barrier), work

    def _polished(self, model: Model, subproblem: Subproblem) -> Model:
        """Take correctors until the model is solved to rounding level."""
        return track(self.kkt, model, subproblem, StepOptions(), Work(StepKind.EXACT))

    def _centred(self, solved: Model, subproblem: Subproblem, barrier: float) -> Model:
        """Follow the central path back from the solution. A set without an interior has none."""
        kkt = self.kkt
        for shares in ([1.0], [1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0]) if barrier else ():
            with suppress(FallbackError):
                model = solved
                for share in shares:
                    model = kkt.model(subproblem, model.u, model.multipliers, share * barrier)
                    model = self._polished(model, subproblem)
                return model
        return solved

    def start(self, last: Point | None, shared: Array | None) -> Array:
        """Return a start for IPOPT: the last solution, with any `shared` values put in."""
        program = self.program
        u = (program.start if last is None else last.x).copy()
        if shared is not None:
            u[: shared.size] = shared
        u = np.clip(u, program.lower, program.upper)
        return u if np.isfinite(program.linearize(u).loss) else program.start

    def _solve_exactly(
        self, subproblem: Subproblem, last: Point | None, request: SubproblemRequest
    ) -> Model:
        shared = request.center if request.start is None and last is None else request.start
        start = self.start(last, shared if subproblem.problem.output_map is None else None)
        try:
            model = self._solve_from(start, subproblem)
        except SolveError as error:
            return self._solve_elsewhere(start, subproblem, last is not None, error)
        return model if last is not None else self._past_inflection(model, subproblem)

    def _solve_elsewhere(
        self, start: Array, subproblem: Subproblem, feasible: bool, failure: SolveError
    ) -> Model:
        """IPOPT's findings are local, and it stays on a line of symmetry. So try other starts."""
        for scatter in _SCATTER:
            other = self._scattered(start, scatter)
            try:
                if not feasible:
                    other, feasible = self._ipopt.solve(subproblem, other, weight=0.0)[0], True
                return self._solve_from(other, subproblem)
            except SolveError as error:
                if feasible:
                    raise SolveError(str(error)) from None
                if not isinstance(error, InfeasibleError):
                    continue
                failure = error
                if self.program.convex_set:
                    break
        raise failure

    def _past_inflection(self, model: Model, subproblem: Subproblem) -> Model:
        """The server cannot see that the loss is flat in a private variable, so the site looks."""
        if subproblem.problem.convex or not self.program.private:
            return model
        lengths, energy = self.kkt.natural
        flat = np.where(lengths > 0, _FLAT * energy * (model.units / lengths) ** 2, 0.0) + _FLAT
        private = np.arange(flat.size) >= subproblem.rho.size
        if self.kkt.is_minimum(model, flat * private):
            return model

        def value(found: Model) -> float:
            return found.here.loss + subproblem.spring(found.u)

        best, move = model, (self._scattered(model.u, 0.3) - model.u) * private
        for start in (model.u + move, model.u - move):
            try:
                best = min(best, self._solve_from(start, subproblem), key=value)
            except UnboundedError:
                raise
            except SolveError:
                continue
        return best if value(best) < value(model) - 1e-12 * (energy + abs(value(model))) else model

    def _scattered(self, u: Array, scatter: float) -> Array:
        lengths = self.kkt.lengths
        lengths = np.where(
            lengths > 0, lengths, np.where(self.program.start == 0, 1.0, self.program.start)
        )
        return u + scatter * lengths * np.random.default_rng(int(10 * scatter)).normal(size=u.size)

    def _solve_from(self, start: Array, subproblem: Subproblem) -> Model:
        kkt = self.kkt
        try:
            model = kkt.model(subproblem, *self._ipopt.solve(subproblem, start))
        except FallbackError as reason:
            raise SolveError(f"{reason} at the local solution") from None
        with suppress(FallbackError):  # correctors put IPOPT's point on its active constraints
            model = self._polished(model, subproblem)
            return model if subproblem.anchor.any() else self._with_exact_zeros(model, subproblem)
        if not (subproblem.problem.convex or kkt.is_minimum(model)):
            raise SolveError("IPOPT did not solve the local problem: it stopped at a saddle point")
        return model

    def _with_exact_zeros(self, model: Model, subproblem: Subproblem) -> Model:
        """At a start of zeros, the server would take rounding error for the problem's scale."""
        u = np.where(np.abs(model.u) > ROUNDING * model.size * model.units, model.u, 0.0)
        u = np.clip(u, self.program.lower, self.program.upper)
        return self.kkt.model(subproblem, u, model.multipliers)
