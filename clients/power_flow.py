"""Runs an area of a power grid, whose generators, costs, loads and inner buses stay private.

The grids are the standard cases of the pypower package. The areas share only the voltages at the
two ends of the lines between them: their angles, and then, for AC, their magnitudes.
"""

import importlib
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp

from sadmm_flwr import CasadiProblem, SADMMClient

# For each grid, the k-th digit is the area that bus k belongs to.
AREAS = {
    "case9": "012011220",
    "case14": "00110233332223",
    "case30": "000000000201111111112212222022",
}
REFERENCE_BUS = 3  # This is pypower's type for the bus whose angle is zero.


@dataclass
class Grid:
    """Holds the tables of one of pypower's grids, with pypower's columns, and the grid's areas.

    With `ac` the power flows follow the AC equations, and otherwise their linear DC approximation.
    """

    case: str = "case14"
    ac: bool = True

    def __post_init__(self) -> None:
        tables = getattr(importlib.import_module(f"pypower.{self.case}"), self.case)()
        self.base = tables["baseMVA"]  # A power divided by this is "per unit".
        self.buses = tables["bus"]
        self.lines = tables["branch"]
        self.generators = tables["gen"]
        self.costs = tables["gencost"][:, 4:]  # These are each cost polynomial's coefficients.
        self.areas = np.array([int(area) for area in AREAS[self.case]])
        self.ends = self.lines[:, :2].astype(int) - 1  # These are each line's buses, from 0.
        joins_two_areas = self.areas[self.ends[:, 0]] != self.areas[self.ends[:, 1]]
        self.boundary = np.unique(self.ends[joins_two_areas]).tolist()

    def flat_start(self) -> Any:
        """Return the usual first guess for the shared variables: angles of 0 and voltages of 1."""
        return np.repeat([0.0, 1.0] if self.ac else [0.0], len(self.boundary))

    def flow(self, line: int, end: int, angle: Any, voltage: Any) -> tuple[Any, Any]:
        """Return the active and reactive power into a line at its `end` 0 or 1, by the π model."""
        resistance, reactance, charging = self.lines[line, 2:5]
        near_bus, far_bus = self.ends[line, end], self.ends[line, 1 - end]
        tap_ratio = self.lines[line, 8] or 1.0
        difference = angle[near_bus] - angle[far_bus]
        if not self.ac:
            return difference / (reactance * tap_ratio), 0
        admittance = 1 / complex(resistance, reactance)
        square = (voltage[near_bus] / (1.0 if end else tap_ratio)) ** 2
        product = voltage[near_bus] * voltage[far_bus] / tap_ratio
        cosine, sine = product * ca.cos(difference), product * ca.sin(difference)
        active = admittance.real * (square - cosine) - admittance.imag * sine
        reactive = (
            admittance.imag * (cosine - square) - charging / 2 * square - admittance.real * sine
        )
        return active, reactive


class PrivateVariables:
    """Collects an area's private variables, with their starting values and bounds."""

    def __init__(self) -> None:
        self.symbols: list[ca.SX] = []
        self.start: list[float] = []
        self.lower: list[float] = []
        self.upper: list[float] = []

    def add(self, start: float, lower: float = -np.inf, upper: float = np.inf) -> Any:
        """Create a private variable, and return its symbol."""
        self.symbols.append(ca.SX.sym("w"))
        self.start.append(start)
        self.lower.append(lower)
        self.upper.append(upper)
        return self.symbols[-1]


def make_problem(site: int, grid: Grid | None = None) -> CasadiProblem:
    """Return the area's problem: to generate at least cost while power balances at each bus."""
    grid = grid or Grid()
    buses = np.flatnonzero(grid.areas == site).tolist()
    shared = ca.SX.sym("x", len(grid.flat_start()))
    angle = dict(zip(grid.boundary, ca.vertsplit(shared), strict=False))
    voltage = dict(zip(grid.boundary, ca.vertsplit(shared)[len(angle) :], strict=False))
    private = PrivateVariables()
    for bus in set(buses) - set(grid.boundary):
        angle[bus] = private.add(0.0)
        voltage[bus] = private.add(1.0) if grid.ac else 1.0

    cost = ca.SX(0)
    inequalities = []
    equalities = []
    for bus in buses:
        bus_type, active_load, reactive_load, conductance, susceptance = grid.buses[bus, 1:6]
        square = voltage[bus] ** 2 if grid.ac else 1.0
        active = -(active_load + conductance * square) / grid.base
        reactive = -(reactive_load - susceptance * square) / grid.base
        for generator in np.flatnonzero(grid.generators[:, 0] == bus + 1):
            most_reactive, least_reactive = grid.generators[generator, [3, 4]] / grid.base
            most_active, least_active = grid.generators[generator, [8, 9]] / grid.base
            output = private.add((least_active + most_active) / 2, least_active, most_active)
            cost += ca.polyval(ca.SX(grid.costs[generator]), output * grid.base)
            active += output
            if grid.ac:
                reactive += private.add(0.0, least_reactive, most_reactive)
        for line, end in np.argwhere(grid.ends == bus):
            p, q = grid.flow(line, end, angle, voltage)
            active = active - p
            reactive = reactive - q
            rating = grid.lines[line, 5] / grid.base
            inequalities.append(p**2 + q**2 - rating**2 if grid.ac else p - rating)
        equalities.append(active)
        if grid.ac:
            equalities.append(reactive)
            most_voltage, least_voltage = grid.buses[bus, 11:13]
            inequalities += [voltage[bus] - most_voltage, least_voltage - voltage[bus]]
        if bus_type == REFERENCE_BUS:
            equalities.append(angle[bus])
    return CasadiProblem(
        shared,
        cost,
        inequalities,
        equalities=equalities,
        start=grid.flat_start(),
        local=ca.vertcat(ca.SX(0, 1), *private.symbols),
        local_start=private.start,
        local_lower=private.lower,
        local_upper=private.upper,
    )


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
