"""Tests which site a round takes a reply for, and which cause it records for a missing one."""

import numpy as np
import pytest

from sadmm_flwr.protocol.replies import IdentityReply, Sender
from sadmm_flwr.protocol.requests import IdentityRequest
from sadmm_flwr.server.rounds.exchange import RoundExchange
from sadmm_flwr.server.rounds.roster import NodeStatus, Roster
from sadmm_flwr.server.rounds.screening import Screen


def exchange_with(roster):
    exchange = RoundExchange(1, roster, Screen(), {})
    exchange.requests = dict.fromkeys(roster.nodes, IdentityRequest(np.zeros(1)))
    return exchange


@pytest.mark.parametrize(
    ("errors", "causes"),
    [
        (["site '1': no such file"], ["no such file", "no answer in time"]),
        (["timed out", "no such file"], 2 * ["no such file or timed out"]),
    ],
)
def test_a_silent_site_is_not_given_another_sites_error(errors, causes):
    roster = Roster(nodes={"1": NodeStatus(), "2": NodeStatus()})
    exchange_with(roster).record_misses(errors)
    assert [node.cause for node in roster.nodes.values()] == causes


@pytest.mark.parametrize(("fingerprint", "sites"), [(1.0, ["7"]), (2.0, ["7", "north"])])
def test_a_site_that_gains_a_name_stays_the_same_site_if_its_data_do(fingerprint, sites):
    roster = Roster(nodes={"7": NodeStatus()})
    for sender in (Sender(fingerprint=1.0), Sender(site="north", fingerprint=fingerprint)):
        reply = IdentityReply(np.zeros(1), sender=sender)
        exchange_with(roster).read([("7", reply)], lambda site: False)
    assert list(roster.sites) == sites
