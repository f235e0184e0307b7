"""Runs a method round by round over sites that come, go and misbehave."""

import logging
import time
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.exchange import IDENTIFY, MODEL, Reply, Request
from sadmm_flwr.layout import Layout
from sadmm_flwr.methods.iteration import PATIENCE
from sadmm_flwr.methods.ledger import site_order
from sadmm_flwr.methods.method import Answer, Method, Record, Verdict
from sadmm_flwr.result import Result
from sadmm_flwr.rounds import checkpoint
from sadmm_flwr.rounds.records import tally
from sadmm_flwr.rounds.roster import Roster, identity_clash
from sadmm_flwr.rounds.screening import Screen
from sadmm_flwr.text import listed, printable, quoted

logger = logging.getLogger(__name__)

_LONGEST_REASON = 600


class Coordinator:
    """Call `wanted`, `requests` and `receive` once a round. Nodes are named by strings."""

    def __init__(
        self,
        method: Method,
        layout: Layout,
        retire_after: float,
        path: Path | None,
        identity: dict[str, Any],
    ) -> None:
        self.method, self.layout = method, layout
        self.history: list[Record] = []
        self.accepted: dict[str, Reply] = {}  # by node, in the last round
        self.on_round: Callable[[Record], None] | None = None
        self._retire_after, self._path, self._identity = retire_after, path, identity
        self._roster, self._screen = Roster(), Screen()
        self._inbox: dict[str, Answer] = {}  # by site, for the iteration under way
        self._averaged = layout.averaged
        self._online: Collection[str] = ()
        self._asked: dict[str, Request] = {}
        self._asked_at = 0.0
        self._causes: dict[str, str] = {}  # by node, of its last miss
        self._unsaved = False

    @property
    def done(self) -> bool:
        return self.method.verdict is not None

    @property
    def all_native(self) -> bool:
        return all(site.native for site in self._roster.sites.values())

    @property
    def has_sites(self) -> bool:
        return bool(self._roster.sites)

    def is_foreign(self, node: str) -> bool:
        name = self._roster.site_of(node)
        return name is not None and not self._roster.sites[name].native

    def label(self, node: str) -> str:
        return f"site {quoted(self._roster.names.get(node, node))}"

    def wanted(self, online: Collection[str]) -> list[str]:
        """The online nodes whose answer the iteration under way still lacks."""
        roster, self._online = self._roster, set(online)
        for name in roster.retire(self._online, self._retire_after):
            self._inbox.pop(name, None)
            self.method.drop(name)
            if not roster.sites:
                self.fail(f"every site has been retired{self._cause()}")
        self._finish_iteration(quietly=True)
        return [node for node in online if roster.site_of(node) not in self._inbox]

    def requests(self, nodes: Sequence[str]) -> dict[str, Request]:
        roster, number = self._roster, len(self.history) + 1
        if number == 1:
            roster.founders = list(self._online)
            self.method.begin(len(self._online))
        self._asked, self._asked_at = {}, time.time()
        for node in nodes:
            name = roster.site_of(node)
            request = self.method.request(name, number)
            if roster.must_identify(node):
                request.step = IDENTIFY
            request.round, request.native = number, bool(name and roster.sites[name].native)
            self._asked[node] = request
        return self._asked

    def arrays(self, x: Array | None = None, cast: bool = True) -> list[Array]:
        """`x`, or else the current model, as the model's arrays."""
        return self.layout.join(self.method.current() if x is None else x, self._averaged, cast)

    def receive(
        self, replies: Sequence[tuple[str, Reply]], errors: Sequence[str], all_or_none: bool = False
    ) -> Record:
        """Take a round's replies by node, and the errors that the transport pins on no node."""
        number, earlier = len(self.history) + 1, dict(self._inbox)
        accepted = self.accepted = self._accept(replies, number)
        if all_or_none and len(accepted) < len(self._asked):
            self._inbox = earlier
        for node in self._asked.keys() - accepted.keys():
            self._roster.miss(node, self._asked_at)
            if errors and all(sender != node for sender, _ in replies):
                self._causes[node] = printable(errors[0], _LONGEST_REASON)
        for error in errors:
            logger.warning(
                "Round %d: a reply failed: %s", number, printable(error, _LONGEST_REASON)
            )
        record = tally(number, list(accepted.values()), len(self._asked))
        self.history.append(record)
        if not self.done:
            self._finish_iteration()
        if not self.done and not accepted:
            self._give_up_if_hopeless({node for node, reply in replies if reply.error})
        self._save()
        if self.on_round:
            self.on_round(record)
        return record

    def _accept(self, replies: Sequence[tuple[str, Reply]], number: int) -> dict[str, Reply]:
        replies = sorted(
            ((node, reply) for node, reply in replies if node in self._asked),
            key=lambda pair: site_order(pair[1].site or pair[0]),
        )
        faults = self._screen.faults([(self._asked[node], reply) for node, reply in replies])
        accepted: dict[str, Reply] = {}
        answering = {node for node, _ in replies}
        for (node, reply), fault in zip(replies, faults, strict=True):
            if node in accepted:  # a duplicate
                continue
            label = f"site {quoted(reply.site)}" if reply.site else self.label(node)
            if fault := fault or self._mismatch(node, reply, label, answering):
                self._causes[node] = f"{label}: {printable(fault, _LONGEST_REASON)}"
                logger.warning("Round %d: set aside the reply of %s", number, self._causes[node])
                if reply.infeasible:
                    self.method.verdict = Verdict("infeasible", self._causes[node])
                continue
            expected, request = self._roster.site_of(node), self._asked[node]
            name = self._roster.admit(node, reply, accepted)
            accepted[node] = reply
            self._causes.pop(node, None)
            if request.step != IDENTIFY and expected in (None, name):
                self._inbox[name] = Answer(request, reply)
                self._roster.sites[name].averaged = reply.averaged
        return accepted

    def _mismatch(self, node: str, reply: Reply, label: str, answering: set[str]) -> str | None:
        if self._asked[node].step == MODEL and not reply.native:
            raise InputError(f"newton needs Hessians, and {label} is not a SADMMClient")
        site = self._roster.sites.get(reply.site or node)
        if site is None or site.has_data_of(reply):
            return None
        if not site.verified:
            raise InputError(f"the checkpoint is from other data: those of {label} have changed")
        if site.node != node and site.node in answering:
            raise identity_clash(reply.site or node, site.node, node)
        return "its data have changed since it joined"

    def _finish_iteration(self, quietly: bool = False) -> None:
        """Step if no site is still worth waiting for. Between rounds, only if none is missing."""
        roster, patience = self._roster, self.method.patience(self.all_native)
        missing = [site for name, site in roster.sites.items() if name not in self._inbox]
        strangers = [
            node
            for node in self._online
            if node not in roster.names and roster.misses.get(node, 0) < PATIENCE
        ]
        complete = not missing and not strangers
        waiting = (patience and strangers) or any(
            patience == np.inf
            or (site.node in self._online and roster.misses.get(site.node, 0) < patience)
            for site in missing
        )
        if not self._inbox or waiting or (quietly and not complete):
            return
        answers, self._inbox = self._inbox, {}
        with np.errstate(over="ignore", invalid="ignore"):  # divergence gets a status instead
            self.history[-1] |= self.method.step(answers, complete)
        self._average()

    def _average(self) -> None:
        if self._averaged.size:
            sites = [
                self._roster.sites[name] for name in sorted(self._roster.sites, key=site_order)
            ]
            sites = [site for site in sites if site.averaged is not None]
            values = np.array([site.averaged for site in sites])
            self._averaged = np.average(values, axis=0, weights=[site.rows for site in sites])

    def _give_up_if_hopeless(self, refused: set[str]) -> None:
        at_once = not self._roster.sites and refused >= set(self._online)
        if at_once or all(self._roster.misses.get(node, 0) >= PATIENCE for node in self._online):
            self.fail(f"no site can answer{self._cause()}")

    def _cause(self) -> str:
        return f"; {min(self._causes.values())}" if self._causes else ""

    def fail(self, message: str) -> None:
        self.method.verdict = Verdict("failed", message)

    def result(self) -> Result:
        roster, outcome = self._roster, self.method.outcome()
        verdict = self.method.verdict or Verdict(
            "max_rounds", f"not converged in {len(self.history)} rounds; {self.method.advice()}"
        )
        sites = [name for name in self.method.sites() if name in roster.sites]
        silent = [name for name in sites if roster.sites[name].silent_since is not None]
        unheard = [n for n in self._online if n not in roster.names and roster.misses.get(n)]
        notes = [verdict.message]
        for label, names in (
            ("no fresh answer from", silent),
            ("without the retired", roster.retired),
            ("never a valid answer from node", sorted(unheard)),
        ):
            if names and verdict.status != "failed":
                notes.append(f"{label} {listed(names)}")
        return Result(
            **outcome | {"parameters": self.arrays(outcome["parameters"])},
            status=verdict.status,
            message="; ".join(notes),
            history=self.history,
            sites=sites,
            retired=list(roster.retired),
            site_seconds={name: roster.sites[name].seconds for name in sites},
        )

    def _save(self) -> None:
        if self._path is None:
            return
        # No verdict is kept: a finished run resumes for a round, which checks the sites' data.
        state = {
            "method": self.method.state,
            "roster": self._roster,
            "screen": self._screen,
            "inbox": self._inbox,
            "averaged": self._averaged,
        }
        # Until a site's data have been recognised, there is nothing better to store.
        if not any(site.verified for site in self._roster.sites.values()):
            return
        try:
            checkpoint.save(self._path, self._identity, self.history, state)
            self._unsaved = False
        except OSError as error:
            if not self._unsaved:
                logger.warning(
                    "Cannot write the checkpoint (%s); the last good one stays", error.strerror
                )
            self._unsaved = True

    def resume(self) -> None:
        assert self._path is not None
        self.history, state = checkpoint.load(self._path, self._identity)
        self.method.state, self._averaged = state["method"], state["averaged"]
        self._roster, self._screen, self._inbox = state["roster"], state["screen"], state["inbox"]
        self._roster.resume()
