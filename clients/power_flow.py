"""An area of a power grid. It keeps its generators, costs, loads and inner buses to itself.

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

# Each bus's area.
AREAS = {
    "case9": "012011220",
    "case14": "00110233332223",
    "case30": "000000000201111111112212222022",
}


@dataclass
class Grid:
    """A case's tables, in pypower's columns. Buses are numbered from 0, and powers are per unit."""

    case: str = "case14"
    ac: bool = True

    def __post_init__(self) -> None:
        tables = getattr(importlib.import_module(f"pypower.{self.case}"), self.case)()
        self.base, self.buses, self.lines = tables["baseMVA"], tables["bus"], tables["branch"]
        self.generators, self.costs = tables["gen"], tables["gencost"][:, 4:]
        self.areas = np.array([int(area) for area in AREAS[self.case]])
        self.ends = self.lines[:, :2].astype(int) - 1
        ties = self.areas[self.ends[:, 0]] != self.areas[self.ends[:, 1]]
        self.boundary = np.unique(self.ends[ties]).tolist()

    def flat_start(self) -> Any:
        return np.repeat([0.0, 1.0][: 1 + self.ac], len(self.boundary))

    def flow(self, line: int, end: int, angle: Any, voltage: Any) -> tuple[Any, Any]:
        """The active and reactive power into a line at one of its ends, by the π model."""
        resistance, reactance, charging = self.lines[line, 2:5]
        here, there = self.ends[line, end], self.ends[line, 1 - end]
        tap, difference = self.lines[line, 8] or 1.0, angle[here] - angle[there]
        if not self.ac:
            return difference / (reactance * tap), 0
        series = 1 / complex(resistance, reactance)
        own = (voltage[here] / (1.0 if end else tap)) ** 2
        mutual = voltage[here] * voltage[there] / tap
        cosine, sine = mutual * ca.cos(difference), mutual * ca.sin(difference)
        active = series.real * (own - cosine) - series.imag * sine
        return active, series.imag * (cosine - own) - charging / 2 * own - series.real * sine


def make_problem(site: int, grid: Grid | None = None) -> CasadiProblem:
    grid = grid or Grid()
    buses = np.flatnonzero(grid.areas == site).tolist()
    x = ca.SX.sym("x", len(grid.flat_start()))
    angle = dict(zip(grid.boundary, ca.vertsplit(x), strict=False))
    voltage = dict(zip(grid.boundary, ca.vertsplit(x)[len(angle) :], strict=False))
    private: list[tuple[Any, float, float, float]] = []

    def variable(start: float, lower: float = -np.inf, upper: float = np.inf) -> Any:
        private.append((ca.SX.sym("w"), start, lower, upper))
        return private[-1][0]

    for bus in set(buses) - set(grid.boundary):
        angle[bus] = variable(0.0)
        voltage[bus] = variable(1.0) if grid.ac else 1.0
    cost, limits, balances = ca.SX(0), [], []
    for bus in buses:
        kind, *load, conductance, susceptance = grid.buses[bus, 1:6]
        squared = voltage[bus] ** 2 if grid.ac else 1.0
        active = -(load[0] + conductance * squared) / grid.base
        reactive = -(load[1] - susceptance * squared) / grid.base
        for unit in np.flatnonzero(grid.generators[:, 0] == bus + 1):
            most_q, least_q, most, least = grid.generators[unit, [3, 4, 8, 9]] / grid.base
            output = variable((least + most) / 2, least, most)
            cost += ca.polyval(ca.SX(grid.costs[unit]), output * grid.base)
            active += output
            reactive += variable(0.0, least_q, most_q) if grid.ac else 0
        for line, end in np.argwhere(grid.ends == bus):
            p, q = grid.flow(line, end, angle, voltage)
            active, reactive, rating = active - p, reactive - q, grid.lines[line, 5] / grid.base
            limits.append(p**2 + q**2 - rating**2 if grid.ac else p - rating)
        balances += [active, reactive] if grid.ac else [active]
        balances += [angle[bus]] if kind == 3 else []  # the reference bus
        if grid.ac:
            limits += [voltage[bus] - grid.buses[bus, 11], grid.buses[bus, 12] - voltage[bus]]
    local, start, lower, upper = ([each[k] for each in private] for k in range(4))
    return CasadiProblem(
        x,
        cost,
        limits,
        equalities=balances,
        start=grid.flat_start(),
        local=ca.vertcat(ca.SX(0, 1), *local),
        local_start=start,
        local_lower=lower,
        local_upper=upper,
    )


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
