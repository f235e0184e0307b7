"""Defines plants under model predictive control, with a model in CasADi's Opti for each site.

A plant writes one site's part into any Opti. So the same code gives the sites' own models, and the
pooled model in which they all stand together.
"""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array

# This gives the shared variable of a name, with these starting values, and makes it if need be.
Share = Callable[[str, Array], ca.MX]


class Plant(ABC):
    """A plant has a `state`, which its sites measure, and which a step of control advances."""

    sites: int
    state: Array

    @abstractmethod
    def write(self, opti: ca.Opti, site: int, state: ca.MX, share: Share) -> ca.MX:
        """Add a site's variables and constraints to `opti`, and return its cost."""

    @abstractmethod
    def advance(self, shared: dict[str, Array], step: int, noise: np.random.Generator) -> None:
        """Apply the solution for one step, with noise, and with a disturbance in `step` 10."""


class Model:
    """Holds an Opti with some of a plant's sites, its shared variables, and the measured state."""

    def __init__(self, plant: Plant, sites: list[int]) -> None:
        self.opti = ca.Opti()
        self.shared: dict[str, ca.MX] = {}
        self.state = self.opti.parameter(plant.state.size)
        costs = [plant.write(self.opti, site, self.state, self._share) for site in sites]
        self.opti.minimize(sum(costs))
        self.measure(plant)

    def _share(self, name: str, start: Array) -> ca.MX:
        if name not in self.shared:
            self.shared[name] = _variable(self.opti, start)
        return self.shared[name]

    def measure(self, plant: Plant) -> None:
        """Set the model's parameter to the plant's present state."""
        self.opti.set_value(self.state, plant.state)


def _variable(opti: ca.Opti, start: Any, lower: Any = None, upper: Any = None) -> ca.MX:
    """Return a new vector of variables with these starting values and bounds."""
    variable = opti.variable(np.size(start))
    opti.set_initial(variable, start)
    if lower is not None:
        opti.subject_to(opti.bounded(lower, variable, upper))
    return variable


@dataclass
class Tanks(Plant):
    """Johansson's quadruple tank (2000). A site has two tanks, and both pumps feed both sites."""

    horizon: int = 15
    sites: int = 2
    state: Array = field(default_factory=lambda: np.array([9.0, 15.0, 2.0, 2.0]))  # levels in cm

    def _rates(self, site: int, lower: Any, upper: Any, pumps: list[Any]) -> tuple[Any, Any]:
        """Return how fast a site's lower and upper levels change."""
        area, outlet = (28.0, 32.0)[site], (0.071, 0.057)[site]
        direct = (0.7 * 3.33, 0.6 * 3.35)[site] * pumps[site]
        crossed = (0.4 * 3.35, 0.3 * 3.33)[site] * pumps[1 - site]
        from_upper, from_lower = (outlet * (1962 * level) ** 0.5 for level in (upper, lower))
        return (direct + from_upper - from_lower) / area, (crossed - from_upper) / area

    def write(self, opti: ca.Opti, site: int, state: ca.MX, share: Share) -> ca.MX:
        pumps = [share(f"pump {number}", np.full(self.horizon, 3.0)) for number in (1, 2)]
        opti.subject_to(opti.bounded(0, pumps[site], 5))
        levels = [_variable(opti, np.full(self.horizon, 6.0), 0.2, 20) for _ in range(2)]
        rates = self._rates(site, levels[0], levels[1], pumps)
        for level, rate, measured in zip(
            levels, rates, (state[site], state[site + 2]), strict=True
        ):
            opti.subject_to(level == ca.vertcat(measured, level[:-1]) + 10 * rate)
        return ca.sumsqr(levels[0] - 12.5) + 0.1 * ca.sumsqr(pumps[site] - 3)

    def advance(self, shared: dict[str, Array], step: int, noise: np.random.Generator) -> None:
        pumps = [shared["pump 1"][0], shared["pump 2"][0]]
        for site in range(2):
            rates = self._rates(site, self.state[site], self.state[site + 2], pumps)
            self.state[[site, site + 2]] += 10 * np.array(rates)
        self.state += 0.03 * noise.normal(size=4) + np.array([2.0, 0, 0, 0]) * (step == 10)
        self.state = np.maximum(self.state, 0.3)


@dataclass
class Platoon(Plant):
    """Cars with drag keep their distance. Each shares its planned positions with the one behind."""

    sites: int = 4
    horizon: int = 20
    interval: float = 0.5

    def __post_init__(self) -> None:
        cars = np.arange(self.sites)
        self.state = np.r_[-15.0 * cars - 2 * (cars % 2), 21.0 + cars % 3]  # positions, speeds

    def write(self, opti: ca.Opti, site: int, state: ca.MX, share: Share) -> ca.MX:
        times = self.interval * np.arange(1, self.horizon + 1)

        def coasting(car: int) -> Array:
            return np.asarray(self.state[car] + self.state[self.sites + car] * times)

        is_last = site == self.sites - 1
        position = (
            _variable(opti, coasting(site)) if is_last else share(f"car {site}", coasting(site))
        )
        speed = _variable(opti, np.full(self.horizon, 22.0), 0, 33)
        thrust = _variable(opti, np.zeros(self.horizon), -4, 1.5)
        before = ca.vertcat(state[self.sites + site], speed[:-1])
        opti.subject_to(speed == before + self.interval * (thrust - 4e-4 * before**2 - 0.1))
        distance = self.interval * (before + speed) / 2
        opti.subject_to(position == ca.vertcat(state[site], position[:-1]) + distance)
        cost = ca.sumsqr(thrust) + (0.1 if site else 1.0) * ca.sumsqr(speed - 25)
        if site:
            gap = share(f"car {site - 1}", coasting(site - 1)) - position
            opti.subject_to(gap >= 11)
            cost += 0.5 * ca.sumsqr(gap - 12)
        return cost

    def advance(self, shared: dict[str, Array], step: int, noise: np.random.Generator) -> None:
        positions, speeds = np.split(self.state, 2)
        planned = [shared[f"car {car}"][0] for car in range(self.sites - 1)]
        # The last car's plan is private, so it simply closes in on the speed and distance wanted.
        change = 0.3 * (speeds[-2] - speeds[-1]) + 0.1 * (positions[-2] - positions[-1] - 12)
        last = positions[-1] + self.interval * (speeds[-1] + change / 2)
        moved = np.r_[planned, last]
        speeds = 2 * (moved - positions) / self.interval - speeds
        speeds += 0.02 * noise.normal(size=self.sites)
        speeds[0] -= 1.0 * (step == 10)
        self.state = np.r_[moved, speeds]


@dataclass
class PowerGrid(Plant):
    """The areas of one of pypower's grids generate at least cost, under the AC flow equations.

    The state is each area's load, as a multiple of the usual one. Two areas share the voltages at
    both ends of the lines between them.
    """

    case: str = "case30"
    sites: int = 3

    def __post_init__(self) -> None:
        from pypower.ext2int import ext2int
        from pypower.makeYbus import makeYbus
        from sklearn.cluster import SpectralClustering

        grid = ext2int(getattr(importlib.import_module(f"pypower.{self.case}"), self.case)())
        self._base, self._buses = grid["baseMVA"], grid["bus"]
        self._generators, self._costs = grid["gen"], grid["gencost"][:, 4:7]
        self._admittances = makeYbus(self._base, self._buses, grid["branch"])[0].toarray()
        self._linked = self._admittances != 0
        clustering = SpectralClustering(self.sites, affinity="precomputed", random_state=1)
        self._areas = clustering.fit_predict(self._linked * (1 - np.eye(len(self._buses))))
        self.state = np.ones(self.sites)

    def write(self, opti: ca.Opti, site: int, state: ca.MX, share: Share) -> ca.MX:
        own = np.flatnonzero(self._areas == site)
        near = np.flatnonzero(self._linked[own].any(axis=0))
        flat = np.array([0.0, 1.0])  # This is the usual guess for an angle and a magnitude.
        voltages = [
            _variable(opti, flat)
            if (self._areas[self._linked[bus]] == self._areas[bus]).all()
            else share(f"bus {bus}", flat)
            for bus in near
        ]
        angle, magnitude = (row.T for row in ca.vertsplit(ca.horzcat(*voltages)))
        real, imaginary = magnitude * ca.cos(angle), magnitude * ca.sin(angle)
        admittances = self._admittances[np.ix_(own, near)]
        conductance, susceptance = (
            ca.sparsify(ca.DM(a)) for a in (admittances.real, admittances.imag)
        )
        current = conductance @ real - susceptance @ imaginary
        quadrature = susceptance @ real + conductance @ imaginary
        inner = np.searchsorted(near, own).tolist()
        active = real[inner] * current + imaginary[inner] * quadrature
        reactive = imaginary[inner] * current - real[inner] * quadrature

        is_here = np.isin(self._generators[:, 0], own)
        limits = self._generators[is_here] / self._base
        output = _variable(opti, limits[:, 8:10].mean(axis=1), limits[:, 9], limits[:, 8])
        reactive_output = _variable(opti, np.zeros(len(limits)), limits[:, 4], limits[:, 3])
        at_bus = ca.sparsify(ca.DM(1.0 * (own[:, None] == self._generators[is_here, 0])))
        loads = self._buses[own, 2:4] / self._base
        opti.subject_to(at_bus @ output - state[site] * loads[:, 0] == active)
        opti.subject_to(at_bus @ reactive_output - state[site] * loads[:, 1] == reactive)
        opti.subject_to(opti.bounded(self._buses[own, 12], magnitude[inner], self._buses[own, 11]))
        for index in np.flatnonzero(self._buses[own, 1] == 3):  # The reference bus has the angle 0.
            opti.subject_to(angle[inner[index]] == 0)
        megawatts, costs = self._base * output, self._costs[is_here]
        return ca.sum1(costs[:, 0] * megawatts**2 + costs[:, 1] * megawatts + costs[:, 2])

    def advance(self, shared: dict[str, Array], step: int, noise: np.random.Generator) -> None:
        self.state = self.state - 0.002 + 0.002 * noise.normal(size=self.sites)
        self.state[0] -= 0.04 * (step == 10)
