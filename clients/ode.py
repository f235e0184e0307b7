"""A lab with its own (simulated) measurements of the reaction A → B → C."""

import casadi as ca
import numpy as np
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp

from sadmm_flwr import CasadiProblem, SADMMClient

TRUE_RATES = np.array([1.2, 0.4])
STEPS = 20


def concentration(rates: ca.SX, first: ca.SX, time: ca.SX) -> ca.SX:
    """B at `time`, by Runge-Kutta, when the batch starts with `first` of A."""
    state, constants = ca.SX.sym("state", 2), ca.SX.sym("constants", 2)
    flows = constants * state
    ode = ca.Function("ode", [state, constants], [ca.vertcat(-flows[0], flows[0] - flows[1])])
    return ca.simpleRK(ode, STEPS).expand()(ca.vertcat(first, 0), rates, time)[1]


def make_problem(site: int) -> CasadiProblem:
    log_rates, sample = ca.SX.sym("log_rates", 2), ca.SX.sym("sample", 3)
    error = concentration(ca.exp(log_rates), sample[0], sample[1]) - sample[2]
    generator, (k1, k2) = np.random.default_rng(site), TRUE_RATES
    first, time = generator.uniform(1, 2, 50), generator.uniform(site, site + 1, 50)
    exact = first * k1 / (k2 - k1) * (np.exp(-k1 * time) - np.exp(-k2 * time))
    data = np.column_stack([first, time, exact + generator.normal(0, 0.02, 50)])
    return CasadiProblem.from_samples(log_rates, sample, error**2, data)


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
