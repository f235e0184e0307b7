"""Runs a power plant whose cost curve, capacity and ramp limit (all made up) stay private."""

import casadi as ca
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp

from sadmm_flwr import CasadiProblem, SADMMClient

HOURS = 6
# Each row has a plant's linear, quadratic and cubic cost, its capacity in MW, and the most by which
# its output can change in an hour.
GENERATORS = [
    (10, 0.02, 1e-5, 300, 40),
    (14, 0.03, 2e-5, 250, 80),
    (22, 0.05, 1e-4, 150, 150),
    (30, 0.08, 2e-4, 200, 200),
]


def make_problem(site: int) -> CasadiProblem:
    """Return the plant's cost as a function of its output in each hour, with its limits."""
    linear, quadratic, cubic, capacity, ramp = GENERATORS[site % len(GENERATORS)]
    power = ca.SX.sym("power", HOURS)
    cost = ca.sum1(linear * power + quadratic * power**2 + cubic * power**3)
    ramps = [ca.diff(power) - ramp, -ca.diff(power) - ramp]
    return CasadiProblem(power, cost, constraints=ramps, lower=0, upper=capacity)


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
