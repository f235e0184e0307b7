"""Tests which cause a round records for a node that gave no valid reply."""

import numpy as np

from sadmm_flwr.protocol.requests import IdentityRequest
from sadmm_flwr.server.rounds.exchange import RoundExchange
from sadmm_flwr.server.rounds.roster import NodeStatus, Roster
from sadmm_flwr.server.rounds.screening import Screen


def test_a_silent_site_is_not_given_another_sites_error():
    roster = Roster(nodes={"1": NodeStatus(), "2": NodeStatus()})
    exchange = RoundExchange(1, roster, Screen(), {})
    exchange.requests = dict.fromkeys(roster.nodes, IdentityRequest(np.zeros(1)))
    exchange.record_misses([f"{roster.label('1')}: no such file"])
    assert [node.cause for node in roster.nodes.values()] == ["no such file", "no answer in time"]
