"""Natural units for a program's variables, from the sizes of its derivatives.

The units are a least-squares fit to logarithms, as in Curtis and Reid's scaling. They change with
the user's units exactly as the variables do, so nothing that is built on them depends on those.
"""

from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.program import Linearization, Pattern, Program

_RIDGE = 1e-9
_UNBOUNDED = 1e19  # many models write infinity as 1e20
_REWEIGHTINGS = 3
_MOST_SCANS = 64


class _Fit:
    """Finds positive scales that bring given products of them close to one."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._terms: list[Array] = []

    def want(
        self, sizes: Array, first: Any, second: Any = None, power: int = 1, weight: float = 1.0
    ) -> None:
        """size · scale[first]^power / scale[second] ≈ 1, for the sizes that are not zero."""
        second = self._count if second is None else second  # a scale that is fixed at one
        usable = np.isfinite(sizes) & (sizes != 0)
        logarithms = np.log(np.abs(np.where(usable, sizes, 1.0)))
        terms = np.broadcast_arrays(logarithms, first, second, power, weight)
        self._terms.append(np.array(terms)[:, usable])

    def solve(self) -> tuple[Array, Array]:
        """The scales, and the mask of those that the terms determine."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        logarithms, first, second, power, weight = np.hstack(self._terms)
        first, second, count = first.astype(int), second.astype(int), self._count
        every = np.arange(count + 1)
        rows, columns = np.r_[first, first, second, second], np.r_[first, second, first, second]
        free = (rows < count) & (columns < count)
        places = (
            np.r_[rows[free], every].astype(np.int32),
            np.r_[columns[free], every].astype(np.int32),
        )
        trust = weight
        for _ in range(_REWEIGHTINGS):
            entries = np.r_[trust * power**2, -trust * power, -trust * power, trust][free]
            matrix = csc_array((np.r_[entries, np.full(count + 1, _RIDGE)], places))
            pull = trust * logarithms
            right = np.bincount(second, pull, count + 1) - np.bincount(
                first, pull * power, count + 1
            )
            factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            found = factors.solve(np.where(every < count, right, 0.0))
            # A bound of 1e20 or an entry of 1e-17 says nothing, so outliers lose their weight.
            misfit = logarithms + power * found[first] - found[second]
            trust = weight / np.sqrt(1 + (misfit / 2) ** 2)
        determined = np.abs(factors.solve(np.full(count + 1, _RIDGE))) < 1e-2
        return np.exp(np.clip(found[:count], -300, 300)), determined[:count]


def natural_lengths(program: Program, u: Array, known: Array | None = None) -> tuple[Array, float]:
    """How far each variable may have to move from `u`, and what the loss changes by on the way.

    `known` has the lengths of the first variables as far as all sites together know them.
    Zero is unknown, there and in the result.
    """
    given = np.zeros(u.size)
    if known is not None:
        given[: known.size] = known
    lengths, energy = _fitted_lengths(program, u, given)
    # At a start of zeros, the derivatives may vanish. Moving away shows more.
    unknown, here = np.flatnonzero(lengths == 0), program.linearize(u)
    curvature = program.hessian(u, np.zeros(program.equal.size))[program.hessian_pattern.diagonal]
    for place in unknown[:_MOST_SCANS]:
        last_resort = known is not None and not (here.gradient[place] or curvature[place])
        given[place] = _scanned_length(program, u, here, place, (energy or 1.0) * last_resort)
    if given[unknown].any():
        lengths, energy = _fitted_lengths(program, u, given)
    if not energy:
        inward = np.where(u < program.upper, 0.5, -0.5)
        moved = np.clip(u + inward * lengths, program.lower, program.upper)
        energy = float(np.nan_to_num(abs(program.linearize(moved).loss - here.loss), posinf=0.0))
    return lengths, energy


def _scanned_length(
    program: Program, u: Array, here: Linearization, place: int, energy: float
) -> float:
    """The least move that changes a value or a slope by half, or the loss by a given `energy`."""
    before = np.concatenate([here.gradient, here.values, here.jacobian])
    telling = np.isfinite(before) & (before != 0)  # a root or a norm has no slope at zero
    direction = np.eye(1, u.size, place)[0] * (1 if u[place] < program.upper[place] else -1)

    def shows(length: float) -> bool:
        there = program.linearize(u + length * direction)
        change = np.abs(np.concatenate([there.gradient, there.values, there.jacobian]) - before)
        steady = (change < np.abs(before) / 2)[telling].all()
        return not (steady and (not energy or abs(there.loss - here.loss) < energy))

    if not any(map(shows, (1e24, 2e24, 3e24))):  # a wave may look the same at one of them
        return 0.0
    coarse = next(
        length for length in 10.0 ** np.arange(-24, 29, 2) if shows(length) or length > 1e25
    )
    return next((length for length in coarse / np.array([30, 10, 3]) if shows(length)), coarse)


def _fitted_lengths(program: Program, u: Array, known: Array) -> tuple[Array, float]:
    size, count, pattern = u.size, program.equal.size, program.jacobian_pattern
    here, every, fit = program.linearize(u), np.arange(size), _Fit(size + count + 1)
    energy = size + count
    fit.want(here.jacobian, pattern.columns, size + pattern.rows)
    terms = pattern.times(np.abs(here.jacobian), np.abs(u))
    values = np.where(np.abs(here.values) > 1e-12 * terms, here.values, 0.0)
    fit.want(1 / values, size + np.arange(count))
    curvature = program.hessian(u, np.zeros(count))[program.hessian_pattern.diagonal]
    fit.want(here.gradient, every, energy)
    fit.want(curvature, every, energy, power=2)
    nearest = np.minimum(u - program.lower, program.upper - u)
    for distance in (nearest, program.upper - program.lower):
        fit.want((distance < _UNBOUNDED) / distance, every, weight=0.5)
    fit.want(1 / u, every, weight=0.3)
    fit.want(1 / known, every, weight=3.0)
    scales, determined = fit.solve()
    scales = np.where(determined, scales, 0.0)
    return scales[:size], float(scales[energy])


def stiffness_units(
    pattern: Pattern, here: Linearization, stiffness: Array, natural: tuple[Array, float]
) -> Array:
    """Units in which each variable's stiffness is about one.

    A private variable may have none of its own, and gets that of the variables it is tied to.
    Without such a tie, it gets that of the `natural` lengths and energy.
    """
    size = stiffness.size
    fit = _Fit(size + pattern.shape[0])
    fit.want(here.jacobian, pattern.columns, size + pattern.rows)
    fit.want(np.sqrt(stiffness), np.arange(size), weight=3.0)
    (units, tied), (lengths, energy) = (part[:size] for part in fit.solve()), natural
    return np.where(tied | (lengths * energy == 0), units, lengths / np.sqrt(energy or 1.0))
