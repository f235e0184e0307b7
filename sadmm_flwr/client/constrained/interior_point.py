"""The exact solve under constraints: IPOPT on the program's sparse derivatives."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.client.constrained.kkt import Kkt
from sadmm_flwr.client.ipopt import CallbackIpopt
from sadmm_flwr.client.subproblem import Subproblem
from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InfeasibleError, SolveError
from sadmm_flwr.problems.program import Linearization, Pattern

_OPTIONS = {"max_iter": 300, "diverging_iterates_tol": 1e15, "mu_strategy": "adaptive"}
_FEW_ENTRIES, _MOST_ENTRIES = 5_000, 4_000_000  # of the equalities' Jacobian, if it were dense


class UnboundedError(SolveError):
    """A subproblem whose objective falls without end."""


def _sparsity(pattern: Pattern, kept: Any = slice(None)) -> ca.Sparsity:
    rows, columns = pattern.rows[kept].tolist(), pattern.columns[kept].tolist()
    return ca.Sparsity.triplet(*pattern.shape, rows, columns)


class InteriorPoint(CallbackIpopt):
    """IPOPT's tolerances are absolute, so it gets the step from the start, scaled to order one."""

    def __init__(self, kkt: Kkt) -> None:
        self._kkt, self._program = kkt, kkt.program
        self._upper = kkt.hessians.rows <= kkt.hessians.columns
        self._last: tuple[Array, Linearization] | None = None
        shapes = _sparsity(kkt.program.jacobian_pattern), _sparsity(kkt.hessians, self._upper)
        super().__init__(kkt.size, *shapes, _OPTIONS)

    def solve(
        self, subproblem: Subproblem, start: Array, weight: float = 1.0
    ) -> tuple[Array, Array]:
        """The minimiser and its multipliers. With no `weight`, the nearest feasible point."""
        program, kkt = self._program, self._kkt
        self._subproblem, self._weight, self._last = subproblem, weight, None
        self._origin = np.clip(start, program.lower, program.upper)
        self._choose_units()
        # Looking for dependent equalities is costly, so a large problem is first tried whole.
        entries = program.equal.sum() * kkt.size
        whole = entries > _FEW_ENTRIES and kkt.equal.sum() < kkt.size
        found, status = self._run_on(
            np.ones(kkt.constraints, dtype=bool) if whole else self._needed
        )
        if whole and status not in self.SOLVED and not self._needed.all():
            found, status = self._run_on(self._needed)
        if status == "Infeasible_Problem_Detected":
            raise InfeasibleError("IPOPT found no point that meets the site's constraints")
        if status not in self.SOLVED:
            kind = UnboundedError if status == "Diverging_Iterates" else SolveError
            raise kind(f"IPOPT did not solve the local problem: {status}")
        u = np.clip(self._origin + found["x"] * self._units, program.lower, program.upper)
        bounds = kkt.sides * (found["lam_x"] / self._units)[kkt.bounded]
        multipliers = np.concatenate([found["lam_g"] / self._row_units, bounds]) * self._energy
        return u, np.where(kkt.equal, multipliers, np.maximum(multipliers, 0.0))

    def _run_on(self, rows: Array) -> tuple[dict[str, Array], str]:
        program = self._program
        return self.run(
            np.zeros(self._kkt.size),
            lbx=(program.lower - self._origin) / self._units,
            ubx=(program.upper - self._origin) / self._units,
            lbg=np.where(program.equal & rows, 0.0, -np.inf),
            ubg=np.where(rows, 0.0, np.inf),
        )

    def _choose_units(self) -> None:
        program, kkt, subproblem, u = self._program, self._kkt, self._subproblem, self._origin
        here, jacobians = kkt.linearize(u), kkt.jacobians
        here = Linearization(
            *(np.nan_to_num(part, posinf=0, neginf=0) for part in vars(here).values())
        )
        own = program.hessian(u, np.zeros(kkt.constraints), self._weight)
        stiffness = np.nan_to_num(np.abs(own), posinf=0) + subproblem.stiffness_on(kkt.hessians)
        units = kkt.units(subproblem, here, stiffness[kkt.hessians.diagonal], anew=True)
        rows = np.sqrt(jacobians.times(here.jacobian**2, units**2))[: kkt.constraints]
        values = here.values[: kkt.constraints]
        slope = (self._weight * here.gradient + subproblem.pull(u)) * units
        gaps = program.excess(values)[rows > 0] / rows[rows > 0]
        length = np.abs(np.concatenate([slope, gaps, 1e-4 * u / units])).max() or 1.0
        # A constraint without a slope here is measured by its value.
        rows = np.maximum(rows * length, np.where(rows > 0, 1e-2, 1.0) * np.abs(values))
        self._units, self._energy = length * units, length**2
        self._row_units = np.where(rows > 0, rows, 1.0)
        self._level = self._weight * here.loss

    @cached_property
    def _needed(self) -> Array:
        """Without the equalities that are sums of others, on which IPOPT fails."""
        from scipy.linalg import qr

        program, needed = self._program, np.ones(self._kkt.constraints, dtype=bool)
        equalities, generator, samples = np.flatnonzero(program.equal), np.random.default_rng(0), []
        if not 1 < equalities.size <= _MOST_ENTRIES / self._kkt.size:
            return needed
        for _ in range(3):
            here = program.linearize(self._origin + self._units * generator.random(self._kkt.size))
            jacobian = program.jacobian_pattern.matrix(here.jacobian).toarray() * self._units
            samples += [here.values[equalities, None], jacobian[equalities]]
        rows = np.hstack(samples)
        if np.isfinite(rows).all():
            rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
            triangle, order = qr(rows.T, mode="r", pivoting=True)
            rank = (np.abs(triangle.diagonal()) > 1e-13 * norm(rows)).sum()
            needed[equalities[order[rank:]]] = False
        return needed

    def _at(self, step: Array) -> tuple[Array, Linearization]:
        """IPOPT asks for each point more than once."""
        u = self._origin + step * self._units
        if self._last is None or not np.array_equal(u, self._last[0]):
            self._last = u, self._program.linearize(u)
        return self._last

    def _gradient(self, step: Array) -> tuple[float, Array]:
        (u, here), subproblem = self._at(step), self._subproblem
        value, gradient = subproblem.spring(u), subproblem.pull(u)
        if self._weight:
            value, gradient = here.loss - self._level + value, here.gradient + gradient
        return value / self._energy, gradient * self._units / self._energy

    def _linearize(self, step: Array) -> tuple[Array, Array]:
        here, pattern = self._at(step)[1], self._program.jacobian_pattern
        jacobian = here.jacobian * self._units[pattern.columns] / self._row_units[pattern.rows]
        return here.values / self._row_units, jacobian

    def _hessian(self, step: Array, objective: Array, multipliers: Array) -> tuple[Array]:
        share, pattern = objective[0] / self._energy, self._kkt.hessians
        u = self._origin + step * self._units
        hessian = self._program.hessian(u, multipliers / self._row_units, share * self._weight)
        hessian += share * self._subproblem.stiffness_on(pattern)
        return ((hessian * self._units[pattern.rows] * self._units[pattern.columns])[self._upper],)
