"""Tests how long the server waits for replies, on a clock that the test turns."""

import logging
from types import SimpleNamespace

import httpx
import pytest
from flwr.app import Message, Metadata, RecordDict
from flwr.superlink.grid import http_grid

from sadmm_flwr.flower import grid_exchange


class Nodes:
    """A Grid whose nodes handle one message at a time, each in its own number of seconds."""

    def __init__(self, monkeypatch, **seconds):
        self.now, self.due, self.free = 0.0, {}, {}
        self.seconds = dict(enumerate(seconds.values(), 1))
        clock = SimpleNamespace(monotonic=lambda: self.now, sleep=self.sleep)
        monkeypatch.setattr(grid_exchange, "time", clock)

    def sleep(self, seconds):
        self.now += seconds

    def requests(self):
        return [message(node, "") for node in self.seconds]

    def get_node_ids(self):
        return list(self.seconds)

    def push_messages(self, messages):
        node, key = messages[0].metadata.dst_node_id, str(len(self.due))
        self.due[key] = self.free[node] = max(self.now, self.free.get(node, 0)) + self.seconds[node]
        return [key]

    def pull_messages(self, keys):
        return [message(0, key) for key in keys if self.due[key] <= self.now]


def message(node, reply_to):
    return Message(
        RecordDict(), metadata=Metadata(1, "", 1, node, reply_to, "", 1e10, 60.0, "train")
    )


def test_a_site_that_needs_most_of_the_timeout_answers_every_round(monkeypatch):
    grid = Nodes(monkeypatch, quick=1, slow=70)
    post = grid_exchange.GridExchange(grid, 100)
    assert [sorted(post.exchange(grid.requests())) for _ in range(4)] == [[1, 2]] * 4


def test_a_silent_site_holds_the_others_up_only_so_long(monkeypatch):
    grid = Nodes(monkeypatch, quick=2, silent=1e9)
    post = grid_exchange.GridExchange(grid, 3600, patience=600)
    assert (list(post.exchange(grid.requests())), grid.now) == ([1], pytest.approx(600, abs=1))
    post.exchange(grid.requests(), unawaited=[2])
    assert grid.now < 610


def test_sites_that_are_all_slow_are_waited_for(monkeypatch):
    grid = Nodes(monkeypatch, slow=1000, slower=2000)
    assert sorted(
        grid_exchange.GridExchange(grid, 3600, patience=600).exchange(grid.requests())
    ) == [1, 2]


@pytest.mark.parametrize("call", ["push_messages", "pull_messages"])
def test_a_message_that_is_too_large_is_named_at_once(call, monkeypatch, caplog):
    """Flower's own Grid gets the SuperLink's 413."""

    def refuse(*_):
        raise httpx.HTTPStatusError("", request=None, response=httpx.Response(413))

    real = SimpleNamespace(
        _run=SimpleNamespace(run_id=1),
        _check_message=lambda _: None,
        _try_push_messages=refuse,
        _runtime_client=SimpleNamespace(PullMessages=refuse),
    )
    grid = Nodes(monkeypatch, first=1, second=1)
    setattr(grid, call, lambda items: getattr(http_grid.HttpGrid, call)(real, items))
    post = grid_exchange.GridExchange(grid, 3600)
    with caplog.at_level(logging.ERROR, "flwr"):
        assert post.exchange(grid.requests()) == {}
    assert ["HTTP 413" in cause for cause in post.refused.values()] == [True, True]
    assert grid.now < 1
