"""Controls one of four tanks in a row, each of which is filled from the one before it by a pump.

A tank shares only the planned flows of its two pumps. Its level, its leak and its consumers' demand
(all made up) stay private. Two neighbours both name the pump between them, and must agree on it.
"""

from functools import cache
from typing import Any, cast

import casadi as ca
from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp import ClientApp

from sadmm_flwr import SADMMClient, from_opti

TANKS = 4
HORIZON = 12  # steps
WANTED_LEVEL = 1.0
FIRST_LEVELS = (0.6, 1.3, 0.8, 1.1)


def next_level(level: ca.MX, inflow: ca.MX, outflow: ca.MX, demand: ca.MX | float) -> ca.MX:
    """Return a tank's level after one step. It leaks by Torricelli's law."""
    return level + 0.5 * (inflow - outflow - demand - 0.05 * ca.sqrt(level))


def demand_at(site: int, step: int) -> float:
    """Return what the tank's consumers take. Those of the third open a valve in step 10."""
    return 0.35 if site == 2 and step >= 10 else 0.1


class Controller:
    """Holds a tank's model-predictive controller as an `Opti` model, and its problem."""

    def __init__(self, site: int) -> None:
        opti = self.opti = ca.Opti()
        self.level, self.demand = opti.parameter(), opti.parameter()
        levels, inflow = opti.variable(HORIZON + 1), opti.variable(HORIZON)
        shared = {f"pump {site}": inflow} if site else {}  # The first pump draws from a well.
        outflow = ca.MX.zeros(HORIZON)
        if site + 1 < TANKS:
            outflow = shared[f"pump {site + 1}"] = opti.variable(HORIZON)

        opti.minimize(ca.sumsqr(levels - WANTED_LEVEL) + 0.1 * ca.sumsqr(ca.diff(inflow)))
        opti.subject_to(levels[0] == self.level)
        opti.subject_to(levels[1:] == next_level(levels[:-1], inflow, outflow, self.demand))
        opti.subject_to(opti.bounded(0.1, levels[1:], 1.5))
        opti.subject_to(opti.bounded(0, inflow, 1))
        opti.set_initial(levels, WANTED_LEVEL)

        self.first_flows = inflow[0], outflow[0]
        self.problem = from_opti(opti, shared)


controller_of = cache(Controller)  # A process builds a site's model once.
app = ClientApp()


def site_number(context: Context) -> int:
    """Return the number that a simulation gives the node, or else the name in its invitation."""
    config = context.node_config
    return int(config["partition-id" if "partition-id" in config else "site"])


def levels_so_far(context: Context) -> list[float]:
    """Return the tank's level at each step. The node's state stands in for the real tank."""
    if "tank" not in context.state:
        return [FIRST_LEVELS[site_number(context)]]
    return cast(list[float], context.state["tank"]["levels"])


@app.train()
def train(message: Message, context: Context) -> Message:
    site, levels = site_number(context), levels_so_far(context)
    controller, step = controller_of(site), len(levels) - 1
    controller.opti.set_value(controller.level, levels[-1])
    controller.opti.set_value(controller.demand, demand_at(site, step - 1))  # It is known late.

    def apply(status: str, solution: Any) -> None:
        """Move the tank on by one step. A real site would set its pump here."""
        if solution is None:
            raise RuntimeError(f"the tank has no plan, since the run ended as {status}")
        level = next_level(controller.level, *controller.first_flows, demand_at(site, step))
        context.state["tank"] = ConfigRecord({"levels": [*levels, float(solution.value(level))]})

    return SADMMClient(controller.problem, context=context, on_finish=apply).handle(message)
