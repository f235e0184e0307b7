"""These tests check that a run waits for an invited site that is cut off."""

import time

import numpy as np
import pytest
from flwr.server import Server, SimpleClientManager

from sadmm_flwr import SADMM
from sadmm_flwr.flower.engines import LocalProxy
from tests.support import federations as fed


class ComesBack(SimpleClientManager):
    """In this client manager, the last of `proxies` is offline for the first `seconds`."""

    def __init__(self, proxies, seconds):
        super().__init__()
        for proxy in proxies[:-1]:
            self.register(proxy)
        self.late, self.due = proxies[-1], time.monotonic() + seconds

    def all(self):
        if time.monotonic() > self.due:
            self.register(self.late)
        return super().all()


@pytest.mark.parametrize("method", ["sadmm", "newton"])
@pytest.mark.parametrize(
    ("away", "grace"), [pytest.param(0.7, 60, marks=pytest.mark.slow), (np.inf, 0.2)]
)
def test_an_invited_site_that_is_cut_off_before_round_1(method, away, grace):
    clients, names = fed.clients("diabetes"), ["north", "south", "east", "west"]
    for client, name in zip(clients, names, strict=True):
        client.site = name
    strategy = SADMM(method=method, min_available_clients=1)
    attendance = strategy.driver.attendance
    attendance.invited, attendance.least_grace = dict(zip("0123", names, strict=True)), grace
    manager = ComesBack([LocalProxy(str(k), client) for k, client in enumerate(clients)], away)
    Server(client_manager=manager, strategy=strategy).fit(100, None)
    result = strategy.result()
    if away < grace:
        assert result.status == "converged"
        np.testing.assert_allclose(fed.flat(result), fed.pooled("diabetes"), atol=1e-5)
    else:
        assert (result.status, result.missing) == ("incomplete", {"west": "it went offline"})
