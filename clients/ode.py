"""Runs a lab that fits the rates of the reaction A → B → C to its own simulated measurements."""

import casadi as ca
import numpy as np
from flwr.app import Context
from flwr.client import Client
from flwr.clientapp import ClientApp

from sadmm_flwr import CasadiProblem, SADMMClient

TRUE_RATES = np.array([1.2, 0.4])
STEPS = 20  # Each integration takes this many Runge-Kutta steps.


def concentration(rates: ca.SX, initial: ca.SX, time: ca.SX) -> ca.SX:
    """Return the concentration of B at `time`, by Runge-Kutta, if that of A starts at `initial`."""
    state, constants = ca.SX.sym("state", 2), ca.SX.sym("constants", 2)
    flows = constants * state
    ode = ca.Function("ode", [state, constants], [ca.vertcat(-flows[0], flows[0] - flows[1])])
    return ca.simpleRK(ode, STEPS).expand()(ca.vertcat(initial, 0), rates, time)[1]


def make_problem(site: int) -> CasadiProblem:
    """Simulate 50 noisy measurements, and return their squared error in terms of log(rates)."""
    log_rates, sample = ca.SX.sym("log_rates", 2), ca.SX.sym("sample", 3)
    error = concentration(ca.exp(log_rates), sample[0], sample[1]) - sample[2]
    generator = np.random.default_rng(site)
    k1, k2 = TRUE_RATES
    initial = generator.uniform(1, 2, 50)
    time = generator.uniform(site, site + 1, 50)
    exact = initial * k1 / (k2 - k1) * (np.exp(-k1 * time) - np.exp(-k2 * time))
    data = np.column_stack([initial, time, exact + generator.normal(0, 0.02, 50)])
    return CasadiProblem.from_samples(log_rates, sample, error**2, data)


def client_fn(context: Context) -> Client:
    problem = make_problem(int(context.node_config["partition-id"]))
    return SADMMClient(problem, context=context).to_client()


app = ClientApp(client_fn)
