"""Runs a method round by round, and handles sites that are late, absent or faulty."""

import logging
import secrets
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.text import printable, quoted
from sadmm_flwr.protocol.layout import Layout
from sadmm_flwr.protocol.replies import Refusal, Reply
from sadmm_flwr.protocol.requests import HessianRequest, IdentityRequest, Request
from sadmm_flwr.protocol.result import SUCCESSES, Result
from sadmm_flwr.server.choice import MethodChoice, situations_of
from sadmm_flwr.server.fedprox.averaging import Averaging
from sadmm_flwr.server.ignored_options import IgnoredOptions
from sadmm_flwr.server.method import Answer, Method, Record, site_order
from sadmm_flwr.server.rounds import endings
from sadmm_flwr.server.rounds.best import Best
from sadmm_flwr.server.rounds.checkpoint import Checkpoint, Snapshot, StoredAnswer
from sadmm_flwr.server.rounds.records import tally
from sadmm_flwr.server.rounds.roster import PATIENCE, NodeState, Roster, identity_clash
from sadmm_flwr.server.rounds.screening import Screen
from sadmm_flwr.server.verdicts import Verdict

logger = logging.getLogger(__name__)

_LONGEST_REASON = 600
_LAST_CALLS = 4 * PATIENCE  # misses in a row, after which a finished run stops asking
_FINAL = ("failed", "infeasible", "diverged")  # whoever else might still answer


@dataclass
class Attendance:
    """Which sites a run needs, and how long it waits for them."""

    retire_after: float
    least_sites: int = 1
    least_grace: float = 3.0  # seconds to wait for a site that went offline
    invited: dict[str, str] = field(default_factory=dict)  # site names by node, if known up front


class Coordinator:
    """Call `wanted`, `requests` and `receive` once a round. Nodes are named by strings."""

    def __init__(
        self,
        choice: MethodChoice,
        layout: Layout,
        attendance: Attendance,
        checkpoint: Checkpoint | None,
        resume: bool = False,
    ) -> None:
        self.layout, self.attendance, self._choice = layout, attendance, choice
        self._ignored_options = IgnoredOptions(choice.settings)
        self._knows: dict[str, list[str]] = {}  # by node, the requests that it can answer
        self.history: list[Record] = []
        self.accepted: dict[str, Reply] = {}  # by node, in the last round
        self.on_round: Callable[[Record], None] | None = None
        self._checkpoint, self._unsaved = checkpoint, False
        self._run, self._started = secrets.token_hex(8), time.time()
        self._roster, self._screen = Roster(), Screen()
        self._best = Best()
        self._inbox: dict[str, Answer] = {}  # by site, for the iteration under way
        self._averaged = layout.averaged
        self._online: Collection[str] = ()
        self._asked: dict[str, Request] = {}
        self._asked_at = 0.0
        self._has_kinks = False
        self._recalled: Verdict | None = None  # of a resumed run, until it takes another round
        self.method: Method
        if resume and checkpoint is not None:
            self._resume(*checkpoint.load())
        else:
            self.method = choice.first()

    @property
    def done(self) -> bool:
        verdict = self.method.verdict
        if verdict is None or verdict.status in _FINAL:
            return verdict is not None
        states = [node.state for node in self._roster.nodes.values()]
        return NodeState.ABSENT not in states and not self._is_recognising

    @property
    def _is_recognising(self) -> bool:
        """Whether a resumed run that had converged still has sites' data to verify."""
        if self._recalled is None or self.method.verdict is None:
            return False
        nodes, sites = self._roster.nodes, self._roster.sites.values()
        strangers = any(node.state == NodeState.NEW for node in nodes.values())
        return strangers or any(not site.verified and nodes[site.node].awaited for site in sites)

    def has_rounds_left(self, most: int) -> bool:
        return not self.done and (len(self.history) < most or self._is_recognising)

    @property
    def all_native(self) -> bool:
        return all(site.native for site in self._roster.sites.values())

    @property
    def averages(self) -> bool:
        """Whether the run goes as under FedProx."""
        return isinstance(self.method, Averaging)

    @property
    def can_converge(self) -> bool:
        """Whether any test could show an optimum. If not, using up the rounds is a normal end."""
        return not (self.averages or self._has_kinks)

    def replace_model(self, arrays: Sequence[Array]) -> None:
        """Go on from a model that a subclass or a wrapper of the strategy has edited."""
        if not isinstance(self.method, Averaging):
            raise InputError(
                "a subclass or wrapper of the strategy has changed the model's arrays, but these "
                "clients solve for the pooled optimum, whose search cannot take up another model; "
                "give the strategy l1, l2 or a penalty instead, or use FedAvg"
            )
        x, self._averaged = self.layout.split(arrays)
        self.method.replace_model(x)

    @property
    def asked(self) -> Collection[str]:
        """The nodes whose replies the round under way expects."""
        return self._asked.keys()

    @property
    def has_sites(self) -> bool:
        return bool(self._roster.members())

    def is_native(self, node: str) -> bool | None:
        """Return whether the node is a `SADMMClient`, or None if it has not answered yet."""
        name = self._roster.site_of(node)
        return None if name is None else self._roster.sites[name].native

    def unawaited(self) -> list[str]:
        """The online nodes that are still asked, but that a round does not wait for."""
        return [node for node in self._online if not self._roster.nodes[node].awaited]

    def label(self, node: str) -> str:
        return f"site {quoted(self._roster.name_of(node))}"

    def wanted(self, online: Collection[str]) -> list[str]:
        """The online nodes whose answer is wanted now."""
        roster, self._online = self._roster, set(online)
        # Waiting for a site that left costs at most as long as the run has taken so far.
        quiet = [n.silent_since for n in roster.nodes.values() if n.awaited and n.silent_since]
        grace = max(self.attendance.least_grace, min(quiet, default=self._started) - self._started)
        invited, retire_after = self.attendance.invited, self.attendance.retire_after
        self._drop(roster.observe(self._online, invited, grace, retire_after))
        self._settle()
        nodes = {node: roster.nodes[node] for node in online}
        if self._is_recognising:
            verified = {site.node for site in roster.sites.values() if site.verified}
            return [node for node, known in nodes.items() if known.awaited and node not in verified]
        if self.method.verdict is not None:
            return [node for node, known in nodes.items() if known.state == NodeState.ABSENT]
        lacking = [node for node in online if roster.site_of(node) not in self._inbox]
        due = [node for node in lacking if nodes[node].is_due(len(self.history) + 1)]
        return due if due or any(known.awaited for known in nodes.values()) else lacking

    def _drop(self, sites: list[str]) -> None:
        if self._recalled is not None and self.method.verdict is not None:
            return  # the finished model has their rows already
        for name in sites:
            self._inbox.pop(name, None)
            if name in self.method.sites() and not self._has_failed():
                self.method.drop(name)
                self.method.reopen()
        if sites and not self._roster.members():
            self.fail(f"every site has been retired{endings.first_cause(self._roster)}")

    def _has_failed(self) -> bool:
        return self.method.verdict is not None and self.method.verdict.status in _FINAL

    def _settle(self) -> None:
        """Take a step once no awaited site is missing. At the end, retire the absent sites."""
        roster = self._roster
        lacking = [n for n in roster.nodes.values() if n.awaited and n.site not in self._inbox]
        waiting = lacking and self.method.waits(self.all_native)
        if self._inbox and self.method.verdict is None and not waiting:
            self._step(not lacking and self._inbox.keys() >= set(roster.members()))
        if self.method.verdict is not None and not self._has_failed():
            for node, known in roster.nodes.items():
                hopeless = node not in self._online or known.misses >= _LAST_CALLS
                if known.state == NodeState.ABSENT and hopeless:
                    self._drop(roster.retire(node))

    def _step(self, complete: bool) -> None:
        answers = {name: self._inbox[name] for name in sorted(self._inbox, key=site_order)}
        replies, self._inbox = [answer.reply for answer in answers.values()], {}
        with np.errstate(over="ignore", invalid="ignore"):  # divergence gets a status instead
            self.history[-1] |= self._step_or_hand_over(answers, complete)
        self._ignored_options.warn(self._choice.algorithm(self.method), self.all_native)
        if self._averaged.size:
            values = np.array([reply.averaged for reply in replies])
            self._averaged = np.average(values, axis=0, weights=[r.sender.rows for r in replies])

    def _step_or_hand_over(self, answers: dict[str, Answer], complete: bool) -> Record:
        """Let the method take its step, unless these sites, or the step, call for another one."""
        clients = situations_of([answer.reply for answer in answers.values()])
        if successor := self._choice.successor(self.method, clients):
            is_first_step, self.method = not self.method.sites(), successor
            # Other clients have trained from the start, whatever they were asked, so that counts.
            if not (is_first_step and self.averages):
                return {"update": "restart"}
        record = self.method.step(answers, complete)
        if (situation := self.method.handover) is not None:
            self.method = self._choice.successor(self.method, {situation}) or self.method
        return record

    def note_scores(self, source: str, metrics: Mapping[str, Any]) -> None:
        """Record the current model's scores from the user's own evaluation."""
        x = self.method.current()
        self._best.note(source, metrics, len(self.history), x, self._averaged)

    def requests(self, nodes: Sequence[str]) -> dict[str, Request]:
        roster, number = self._roster, len(self.history) + 1
        if number == 1:
            founders = {*self._online, *self.attendance.invited}
            for node in founders:
                roster.nodes[node].founder = True
            self.method.begin(len(founders))
        self._asked, self._asked_at, recognising = {}, time.time(), self._is_recognising
        self.accepted = {}
        for node in nodes:
            name, roster.nodes[node].asked_in = roster.site_of(node), number
            request = self.method.request(name, number)
            if recognising or roster.must_identify(node):
                request = IdentityRequest(
                    request.whole(request.point), proximal_mu=request.proximal_mu
                )
            request.round, request.run = number, self._run
            request.first_contact = node not in self._knows
            self._require_known(node, request)
            self._asked[node] = request
        return self._asked

    def _require_known(self, node: str, request: Request) -> None:
        """End the run if it needs a request that a site has said it cannot answer."""
        if node in self._knows and request.name not in self._knows[node]:
            raise SADMMError(
                f"this run needs the request {quoted(request.name)}, which the release of "
                f"sadmm-flwr at {self.label(node)} does not know; upgrade it at the site"
            )

    def arrays(self, x: Array | None = None, cast: bool = True) -> list[Array]:
        """`x`, or else the current model, as the model's arrays."""
        return self.layout.join(self.method.current() if x is None else x, self._averaged, cast)

    def receive(
        self,
        replies: Sequence[tuple[str, Reply]],
        errors: Sequence[str],
        all_or_none: bool = False,
        left_out: Collection[str] = (),
    ) -> Record:
        """Take a round's replies by node, and the transport's error messages."""
        number, earlier, recognising = (
            len(self.history) + 1,
            dict(self._inbox),
            self._is_recognising,
        )
        causes: dict[str, str] = {}
        accepted = self.accepted = self._accept(replies, number, causes)
        self._excuse(left_out, causes)
        self._has_kinks |= not all(reply.sender.traits.smooth for reply in accepted.values())
        if all_or_none and len(accepted) < len(self._asked):
            self._inbox = earlier
        errors = [printable(error, _LONGEST_REASON) for error in errors]
        for node in self._asked.keys() - accepted.keys():
            own = [error for error in errors if error.startswith(self.label(node))]
            cause = (own or errors or ["no answer in time"])[0].removeprefix(
                f"{self.label(node)}: "
            )
            self._roster.miss(node, self._asked_at, causes.get(node, cause))
        for error in errors:
            logger.warning("Round %d: a reply failed: %s", number, error)
        record = tally(
            number, [Answer(self._asked[n], r) for n, r in accepted.items()], len(self._asked)
        )
        if record["probes"] and self.history:  # the sites' last answers stand
            record["max_epsilon"] = self.history[-1]["max_epsilon"]
        joined = [n for n in map(self._roster.site_of, accepted) if n not in self.method.sites()]
        if self.method.verdict and (joined or self._inbox) and not self._has_failed():
            self.method.reopen()
        if recognising and self.method.verdict is not None:
            self._settle()
            return record
        self.history.append(record)
        self._recalled = None
        self._settle()
        if not accepted and self.method.verdict is None:
            self._give_up_if_hopeless(
                {node for node, reply in replies if isinstance(reply, Refusal)}
            )
        self._save()
        if self.on_round:
            self.on_round(record)
        return record

    def _excuse(self, left_out: Collection[str], causes: dict[str, str]) -> None:
        """Nodes that the strategy itself passed over miss nothing, unless the method needs all."""
        for node in left_out:
            if self.method.waits(self.all_native):
                causes[node] = "a subclass of the strategy left it out"
                continue
            del self._asked[node]
            if isinstance(self.method, Averaging):
                self.method.withdraw(self._roster.name_of(node))

    def _accept(
        self, replies: Sequence[tuple[str, Reply]], number: int, causes: dict[str, str]
    ) -> dict[str, Reply]:
        roster, fresh = self._roster, dict[str, Reply]()
        for node, reply in replies:  # of a node's late and doubled replies, the timely one counts
            if node in self._asked and (
                node not in fresh or fresh[node].sender.round not in (None, number)
            ):
                fresh[node] = _on_working_set(self._asked[node], reply)
        names = {node: reply.sender.site or roster.name_of(node) for node, reply in fresh.items()}
        nodes = sorted(fresh, key=lambda node: site_order(names[node]))
        faults = self._screen.faults([(names[n], self._asked[n], fresh[n]) for n in nodes])
        accepted: dict[str, Reply] = {}
        for node, fault in zip(nodes, faults, strict=True):
            reply, label = fresh[node], f"site {quoted(names[node])}"
            if fault := fault or self._mismatch(node, reply, label, fresh.keys()):
                roster.nodes[node].claimed = reply.sender.site or self.attendance.invited.get(node)
                causes[node] = printable(fault, _LONGEST_REASON)
                held = self._screen.suspicions.get(names[node])
                known = causes[node] == roster.nodes[node].cause
                known |= self.method.on_trial(names[node])
                level = (
                    logging.INFO if known or (held and held.round == number) else logging.WARNING
                )
                logger.log(
                    level, "Round %d: set aside the reply of %s: %s", number, label, causes[node]
                )
                if isinstance(reply, Refusal) and reply.infeasible:
                    self.method.verdict = Verdict(
                        "infeasible", f"{label}: {causes[node]}; relax them"
                    )
                continue
            expected, request = roster.site_of(node), self._asked[node]
            name = roster.admit(node, reply, accepted)
            accepted[node] = reply
            if reply.sender.knows is not None:
                self._knows[node] = reply.sender.knows.split()
            if not isinstance(request, IdentityRequest) and expected in (None, name):
                self._inbox[name] = Answer(request, reply)
        return accepted

    def _mismatch(
        self, node: str, reply: Reply, label: str, answering: Collection[str]
    ) -> str | None:
        if isinstance(self._asked[node], HessianRequest) and not reply.native:
            raise InputError(f"newton needs Hessians, and {label} is not a SADMMClient")
        site = self._roster.sites.get(reply.sender.site or node)
        if site is None or site.has_data_of(reply):
            return None
        if not site.verified:
            raise InputError(f"the checkpoint is from other data: those of {label} have changed")
        if site.node != node and site.node in answering:
            raise identity_clash(reply.sender.site or node, site.node, node)
        return "its data have changed since it joined"

    def _give_up_if_hopeless(self, refused: set[str]) -> None:
        roster = self._roster
        at_once = not roster.sites and refused >= set(self._online)
        if at_once or not any(node.awaited for node in roster.nodes.values()):
            self.fail(f"no site can answer{endings.first_cause(roster)}")

    def fail(self, message: str) -> None:
        self.method.verdict = Verdict("failed", message)

    def result(self) -> Result:
        roster, outcome = self._roster, self.method.outcome()
        verdict = self.method.verdict or self._recalled
        ran = "not converged in" if self.can_converge else "finished"
        verdict = verdict or Verdict(
            "max_rounds", f"{ran} {len(self.history)} rounds; {self.method.advice()}"
        )
        outcome["parameters"], best = self.arrays(outcome["parameters"]), self._best
        if verdict.status != "converged" and not self.all_native and (worse := best.verdict()):
            assert best.x is not None
            assert best.averaged is not None
            outcome["parameters"] = self.layout.join(best.x, best.averaged)
            verdict = Verdict(worse.status, f"{worse.message}; {self.method.advice()}")
        missing, members = roster.left_out(self._online), roster.members()
        if self._recalled is not None and self._recalled.status in SUCCESSES:
            missing, members = {}, list(roster.sites)
        sites = [name for name in self.method.sites() if name in members]
        ending = endings.conclude(verdict, roster, missing, self.attendance.least_sites)
        runaway = None if verdict.runaway is None else self.arrays(verdict.runaway, cast=False)
        return Result(
            **outcome,
            status=ending.status,
            message=ending.message,
            history=self.history,
            sites=sites,
            retired=[name for name in roster.sites if name not in members],
            site_seconds={name: roster.sites[name].seconds for name in sites},
            missing=missing,
            runaway=runaway,
            algorithm=self._choice.algorithm(self.method),
        )

    def _save(self) -> None:
        # Until a site's data have been recognised, there is nothing better to store.
        if self._checkpoint is None or not any(s.verified for s in self._roster.sites.values()):
            return
        inbox = {site: StoredAnswer.of(answer) for site, answer in self._inbox.items()}
        snapshot = Snapshot(
            self.method.state, self._roster, self._screen, inbox, self._averaged, self._best
        )
        if self.done and not self._has_failed():
            snapshot.verdict, snapshot.tol = self.method.verdict, self.method.settings.tol
        try:
            self._checkpoint.save(self.history, snapshot)
            self._unsaved = False
        except OSError as error:
            if not self._unsaved:
                logger.warning(
                    "Cannot write the checkpoint (%s); the last good one stays", error.strerror
                )
            self._unsaved = True

    def _resume(self, history: list[Record], snapshot: Snapshot) -> None:
        """Restore a checkpoint's state."""
        self.method = self._choice.resumed(snapshot.method)
        self.history, self._averaged = history, snapshot.averaged
        self._inbox = {site: stored.restored() for site, stored in snapshot.inbox.items()}
        self._roster, self._screen, self._best = snapshot.roster, snapshot.screen, snapshot.best
        whole = not self._roster.left_out(self._roster.nodes)
        self._roster.resume()
        if snapshot.verdict is not None and self.method.settings.tol >= snapshot.tol and whole:
            self._recalled = snapshot.verdict
        if self._recalled is not None and self._recalled.status in SUCCESSES:
            self.method.verdict = self._recalled
        elif snapshot.verdict is not None:
            self.method.reopen()


def _on_working_set(request: Request, reply: Reply) -> Reply:
    """Cut the reply's point, which travels as the whole model, down to the working set."""
    if request.working_set is None or isinstance(reply, Refusal):
        return reply
    return replace(reply, point=reply.point[request.working_set.indices])
