"""Runs one scenario of a stirred reactor whose reaction rate is uncertain (made-up figures).

The feed must be chosen before the rate is known, so the scenarios share its first value. Each keeps
its states and its later feeds to itself.
"""

import casadi as ca
import numpy as np
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp

from sadmm_flwr import CasadiProblem, SADMMClient

INTERVAL = 0.1  # This is the length of one time step.
INLET = 1.5  # This is the reactant's concentration in the feed.
DECAY = 0.3  # The product decays at this rate.
SETPOINT = 0.6  # The product's concentration should follow this value.
MOST_REACTANT = 1.05
MOST_FEED = 3.0


def make_problem(site: int, sites: int = 4, steps: int = 50) -> CasadiProblem:
    """Return the optimal control problem over `steps` intervals, for this site's reaction rate."""
    rate = np.linspace(0.7, 1.5, sites)[site % sites]
    first, later = ca.SX.sym("first_feed"), ca.SX.sym("feed", steps - 1)
    reactant, product = ca.SX.sym("reactant", steps), ca.SX.sym("product", steps)
    feed = ca.vertcat(first, later)
    # The dynamics are Euler steps from a tank that holds only the reactant. At the start of each
    # interval, a is the reactant's concentration and b is the product's.
    a, b = ca.vertcat(1.0, reactant)[:-1], ca.vertcat(0.0, product)[:-1]
    dynamics = [
        reactant - a - INTERVAL * (feed * (INLET - a) - rate * a**2),
        product - b - INTERVAL * (rate * a**2 - (feed + DECAY) * b),
    ]
    moves = ca.diff(ca.vertcat(0.5, feed))
    cost = 10 * ca.sumsqr(product - SETPOINT) + 0.1 * ca.sumsqr(moves) + 0.05 * ca.sumsqr(feed)
    counts = [steps - 1, steps, steps]
    return CasadiProblem(
        first,
        cost,
        equalities=dynamics,
        lower=0,
        upper=MOST_FEED,
        start=0.5,
        local=ca.vertcat(later, reactant, product),
        local_start=0.5,
        local_lower=np.repeat([0, -np.inf, -np.inf], counts),
        local_upper=np.repeat([MOST_FEED, MOST_REACTANT, np.inf], counts),
    )


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
