"""Runs an optimisation method round by round, while sites come, go, or fail to answer."""

import secrets
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.protocol.layout import ParameterLayout
from sadmm_flwr.protocol.replies import Refusal, Reply
from sadmm_flwr.protocol.requests import IdentityRequest, Request
from sadmm_flwr.protocol.result import SUCCESSES, Result
from sadmm_flwr.server.choice import MethodChoice, situations_of
from sadmm_flwr.server.fedprox.averaging import Averaging
from sadmm_flwr.server.ignored_options import IgnoredOptions
from sadmm_flwr.server.kronecker.method import Kronecker
from sadmm_flwr.server.method import Answer, Method, Record, site_order
from sadmm_flwr.server.rounds import endings
from sadmm_flwr.server.rounds.best_model import BestModel
from sadmm_flwr.server.rounds.checkpoint import Checkpoint, Snapshot, StoredAnswer
from sadmm_flwr.server.rounds.exchange import RoundExchange
from sadmm_flwr.server.rounds.records import round_record
from sadmm_flwr.server.rounds.roster import NodeState, Roster
from sadmm_flwr.server.rounds.screening import Screen
from sadmm_flwr.server.verdicts import Verdict

_FAILURES = ("failed", "infeasible", "diverged")  # No further site's answer can change these.


@dataclass
class Attendance:
    """Says which sites a run needs, and how long it waits for them."""

    retire_after: float  # the seconds of silence after which a site's data leave the model
    least_sites: int = 1  # A run that lacks sites has failed if fewer than this ever answered.
    least_grace: float = 3.0  # the least number of seconds to wait for a site that went offline
    invited: dict[str, str] = field(default_factory=dict)  # site names by node, if known up front


class Coordinator:
    """Runs an optimisation method over the rounds of a federation, whatever carries the messages.

    In each round, call `nodes_to_ask`, then `requests` for what to send those nodes, and `receive`
    with their replies. Once `done` is true, `result` has the model. A node is named by its id as a
    string.
    """

    def __init__(
        self,
        choice: MethodChoice,
        layout: ParameterLayout,
        attendance: Attendance,
        checkpoint: Checkpoint | None,
        resume: bool = False,
    ) -> None:
        self.layout = layout
        self.attendance = attendance
        self.history: list[Record] = []
        self.on_round: Callable[[Record], None] | None = None
        self._choice = choice
        self._checkpoint = checkpoint
        self._ignored_options = IgnoredOptions(choice.settings)
        self._run_id = secrets.token_hex(8)
        self._started = time.time()
        self._roster = Roster()
        self._screen = Screen()
        self._best = BestModel()
        self._inbox: dict[str, Answer] = {}  # by site, the answers so far in this iteration
        self._averaged = layout.averaged  # the model's arrays that are averaged, not optimised
        self._online: Collection[str] = ()
        self._known_requests: dict[str, list[str]] = {}  # by node, the types that it can answer
        self._has_kinks = False  # A site's loss is not smooth.
        self._stored_verdict: Verdict | None = None  # a checkpoint's, until another round is taken
        self.method: Method
        if resume and checkpoint is not None:
            self._resume(*checkpoint.load())
        else:
            self.method = choice.first()
        self._exchange = self._new_exchange()

    @property
    def done(self) -> bool:
        """Return whether the run has a verdict that no outstanding site's answer could change."""
        if self.method.verdict is None:
            return False
        awaits_a_site = self._roster.has_node_in(NodeState.ABSENT) or self._is_verifying
        return self._has_failed or not awaits_a_site

    @property
    def _has_failed(self) -> bool:
        return self.method.verdict is not None and self.method.verdict.status in _FAILURES

    @property
    def _was_finished(self) -> bool:
        """Return whether the run was resumed from a checkpoint whose verdict still stands."""
        return self._stored_verdict is not None and self.method.verdict is not None

    @property
    def _is_verifying(self) -> bool:
        """Return whether a finished run was resumed, and must still check that no data changed."""
        return self._was_finished and self._roster.awaits_verification()

    def has_rounds_left(self, most: int) -> bool:
        """Return whether the run should take another round, if it may have `most` in all."""
        return not self.done and (len(self.history) < most or self._is_verifying)

    @property
    def all_native(self) -> bool:
        """Return whether every site that has answered is a `SADMMClient`."""
        return all(site.native for site in self._roster.sites.values())

    @property
    def is_averaging(self) -> bool:
        """Return whether the run averages the clients' trained models, as FedProx does."""
        return isinstance(self.method, Averaging)

    @property
    def is_training(self) -> bool:
        """Return whether the clients' own loops train the model, so that no optimum is sought."""
        return isinstance(self.method, Averaging | Kronecker)

    @property
    def can_converge(self) -> bool:
        """Return whether this run can end as `converged`, which training by batches cannot.

        Nor can a run whose loss has kinks, as with ReLU.
        """
        return not (self.is_training or self._has_kinks)

    @property
    def has_sites(self) -> bool:
        """Return whether any site has answered and has not been retired since."""
        return bool(self._roster.members())

    @property
    def has_had_an_answer(self) -> bool:
        """Return whether any site has ever given a valid answer in this run."""
        return bool(self._roster.sites)

    def last_asked(self, node: str) -> int:
        """Return the round in which `node` was last sent a request, or 0 if it never was."""
        return self._roster.nodes[node].asked_in

    @property
    def asked(self) -> Collection[str]:
        """Return the nodes that have been sent a request in the current round."""
        return self._exchange.requests.keys()

    @property
    def accepted(self) -> dict[str, Reply]:
        """Return the replies that were accepted in the current round, by node."""
        return self._exchange.accepted

    def is_native(self, node: str) -> bool | None:
        """Return whether the node is a `SADMMClient`, or None if it has not answered yet."""
        name = self._roster.site_of(node)
        return None if name is None else self._roster.sites[name].native

    def absent_nodes(self) -> list[str]:
        """Return the online nodes that have failed so often that no round waits for them."""
        return [node for node in self._online if not self._roster.nodes[node].awaited]

    def label(self, node: str) -> str:
        """Return the words by which a message refers to `node`, such as "site 'north'"."""
        return self._roster.label(node)

    def arrays(self, x: Array | None = None, cast: bool = True) -> list[Array]:
        """Return the flat parameters `x`, or else the current ones, as the model's list of arrays.

        With `cast`, each array gets the data type that it had in the initial model.
        """
        return self.layout.join(self.method.current() if x is None else x, self._averaged, cast)

    def replace_model(self, arrays: Sequence[Array]) -> None:
        """Continue from a model that a subclass or a wrapper of the strategy has edited."""
        if not isinstance(self.method, Averaging | Kronecker):
            raise InputError(
                "a subclass or wrapper of the strategy has changed the model's arrays, but these "
                "clients solve for the pooled optimum, whose search cannot take up another model; "
                "give the strategy l1, l2 or a penalty instead, or use FedAvg"
            )
        x, self._averaged = self.layout.split(arrays)
        self.method.replace_model(x)

    def start_over(
        self, choice: MethodChoice, layout: ParameterLayout, checkpoint: Checkpoint | None
    ) -> None:
        """Switch to another method and division of the model, before the first replies are read.

        This is for clients that answer the new method's first request whatever they were sent, so
        the round under way still counts.
        """
        last_round = self.method.last_round
        self.layout = layout
        self._averaged = layout.averaged
        self._choice = choice
        self._checkpoint = checkpoint
        self.method = choice.first()
        self.method.last_round = last_round
        self.method.begin(len({*self._online, *self.attendance.invited}))
        exchange = self._exchange
        for node in exchange.requests:
            exchange.requests[node] = self.method.request(None, exchange.number)
            exchange.requests[node].round = exchange.number

    def note_scores(self, source: str, metrics: Mapping[str, Any]) -> None:
        """Record how the current model scored in the user's evaluation, to keep the best one."""
        self._best.note(source, metrics, len(self.history), self.method.current(), self._averaged)

    def nodes_to_ask(self, online: Collection[str]) -> list[str]:
        """Record which nodes are `online`, and return those that the next round should ask."""
        self._observe(online)
        self._advance()
        roster = self._roster
        if self._is_verifying:
            verified = {site.node for site in roster.sites.values() if site.verified}
            return [node for node in online if roster.nodes[node].awaited and node not in verified]
        if self.method.verdict is not None:
            return [node for node in online if roster.nodes[node].state == NodeState.ABSENT]
        return self._nodes_without_answer(online)

    def _nodes_without_answer(self, online: Collection[str]) -> list[str]:
        """Return the online nodes that have not answered in this iteration, and are due."""
        nodes = self._roster.nodes
        lacking = [node for node in online if self._roster.site_of(node) not in self._inbox]
        due = [node for node in lacking if nodes[node].is_due(len(self.history) + 1)]
        # If all nodes are absent, the run has nothing else to do than to ask them.
        return due if due or any(nodes[node].awaited for node in online) else lacking

    def _observe(self, online: Collection[str]) -> None:
        """Update the roster from who is `online`, and drop the sites that are away too long."""
        attendance, roster = self.attendance, self._roster
        self._online = set(online)
        # Waiting for a site that has left takes at most as long as the run had taken before.
        elapsed = (roster.first_silence() or self._started) - self._started
        grace = max(attendance.least_grace, elapsed)
        self._drop(roster.observe(self._online, attendance.invited, grace, attendance.retire_after))

    def _drop(self, sites: list[str]) -> None:
        """Take retired sites out of the model, so that the run goes on to the others' optimum."""
        if self._was_finished:  # The finished model has their rows already.
            return
        for name in sites:
            self._inbox.pop(name, None)
            if name in self.method.sites() and not self._has_failed:
                self.method.drop(name)
                self.method.reopen()
        if sites and not self._roster.members():
            self._fail("every site has been retired")

    def _new_exchange(self) -> RoundExchange:
        number = len(self.history) + 1
        return RoundExchange(number, self._roster, self._screen, self.attendance.invited)

    def requests(self, nodes: Sequence[str]) -> dict[str, Request]:
        """Begin a round, and return the request to send to each of `nodes`."""
        exchange = self._exchange = self._new_exchange()
        if exchange.number == 1:
            first_nodes = {*self._online, *self.attendance.invited}
            for node in first_nodes:
                self._roster.nodes[node].in_first_round = True
            self.method.begin(len(first_nodes))
        is_verifying = self._is_verifying
        for node in nodes:
            self._roster.nodes[node].asked_in = exchange.number
            request = self.method.request(self._roster.site_of(node), exchange.number)
            if is_verifying or self._roster.must_identify(node):
                model = request.with_fixed_parameters(request.point)
                request = IdentityRequest(model, proximal_mu=request.proximal_mu)
            request.round = exchange.number
            request.run = self._run_id
            request.first_contact = node not in self._known_requests
            exchange.requests[node] = request
        return exchange.requests

    def receive(
        self,
        replies: Sequence[tuple[str, Reply]],
        errors: Sequence[str],
        all_or_none: bool = False,
        left_out: Collection[str] = (),
    ) -> Record:
        """End a round: take in its replies, step if enough have come, and return its record.

        `replies` are pairs of a node and its reply, and `errors` are the transport's messages. With
        `all_or_none`, one missing reply discards the others. `left_out` are the nodes whose request
        a subclass of the strategy chose not to send.
        """
        was_verifying = self._is_verifying
        self._read_replies(replies, errors, all_or_none, left_out)
        record = self._new_record()
        self._reopen_for_new_answers()
        if was_verifying and self.method.verdict is not None:  # Such a round is not counted.
            self._advance()
            return record
        self.history.append(record)
        self._stored_verdict = None
        self._advance()
        if not self.accepted and self.method.verdict is None:
            self._fail_if_hopeless({node for node, reply in replies if isinstance(reply, Refusal)})
        self._save()
        if self.on_round:
            self.on_round(record)
        return record

    def _read_replies(
        self,
        replies: Sequence[tuple[str, Reply]],
        errors: Sequence[str],
        all_or_none: bool,
        left_out: Collection[str],
    ) -> None:
        """Keep the round's valid answers for the step, and count a miss for the other nodes."""
        exchange = self._exchange
        exchange.read(replies, self.method.on_trial)
        if exchange.infeasible is not None:
            self.method.verdict = exchange.infeasible
        for node, reply in exchange.accepted.items():
            self._has_kinks |= not reply.sender.traits.smooth
            if reply.sender.knows is not None:
                self._known_requests[node] = reply.sender.knows.split()
        for node in left_out:
            self._leave_out(node)
        if not all_or_none or len(exchange.accepted) == len(exchange.requests):
            self._inbox |= exchange.answers
        exchange.record_misses(errors)
        self._retire_older_releases()

    def _retire_older_releases(self) -> None:
        """Stop waiting for the nodes that have failed a request which their release does not know.

        The run goes on without their sites, and ends as `incomplete` unless they upgrade in time.
        """
        for node, request in self._exchange.requests.items():
            known = self._known_requests.get(node, [request.name])
            if request.name not in known and node not in self.accepted:
                del self._known_requests[node]  # It is asked again, in case it has upgraded.
                self._drop(self._roster.retire(node))

    def _leave_out(self, node: str) -> None:
        """Withdraw an unsent request. It counts as a miss only if the method needs all sites."""
        if self.method.waits(self.all_native):
            self._exchange.causes[node] = "a subclass of the strategy left it out"
            return
        del self._exchange.requests[node]
        if isinstance(self.method, Averaging):
            self.method.cancel_trial(self._roster.name_of(node))

    def _new_record(self) -> Record:
        """Return the record of the current round, without the figures that a step will add."""
        exchange = self._exchange
        answers = [Answer(exchange.requests[node], reply) for node, reply in self.accepted.items()]
        record = round_record(exchange.number, answers, len(exchange.requests))
        if record["probes"] and self.history:  # The sites' last solutions still stand.
            record["max_epsilon"] = self.history[-1]["max_epsilon"]
        return record

    def _reopen_for_new_answers(self) -> None:
        """Withdraw the verdict if a new or absent site has answered after all."""
        if self.method.verdict is None or self._has_failed:
            return
        covered = self.method.sites()
        if self._inbox or any(self._roster.site_of(node) not in covered for node in self.accepted):
            self.method.reopen()

    def _advance(self) -> None:
        """Take a step if enough sites have answered. After a verdict, retire absent sites."""
        roster = self._roster
        if self._inbox and self.method.verdict is None:
            awaited = [status.site for status in roster.nodes.values() if status.awaited]
            has_all_awaited = all(site in self._inbox for site in awaited)
            if has_all_awaited or not self.method.waits(self.all_native):
                self._step(complete=has_all_awaited and self._inbox.keys() >= set(roster.members()))
        if self.method.verdict is not None and not self._has_failed:
            for node in roster.hopeless_nodes(self._online):
                self._drop(roster.retire(node))

    def _step(self, complete: bool) -> None:
        """Finish an iteration with the answers in the inbox. `complete` says that no site lacks."""
        answers = {name: self._inbox[name] for name in sorted(self._inbox, key=site_order)}
        self._inbox = {}
        with np.errstate(over="ignore", invalid="ignore"):  # Divergence gets a status instead.
            self.history[-1] |= self._step_or_hand_over(answers, complete)
        self._ignored_options.warn(self._choice.algorithm(self.method), self.all_native)
        if self._averaged.size:
            values = np.array([answer.reply.averaged for answer in answers.values()])
            rows = [answer.reply.sender.rows for answer in answers.values()]
            self._averaged = np.average(values, axis=0, weights=rows)

    def _step_or_hand_over(self, answers: dict[str, Answer], complete: bool) -> Record:
        """Let the method step, and switch to another if the sites or the step need it."""
        situations = situations_of([answer.reply for answer in answers.values()])
        if successor := self._choice.successor(self.method, situations):
            is_first_step = not self.method.sites()
            self.method = successor
            # Other clients have trained from the start, whatever they were asked, so that counts.
            if not (is_first_step and self.is_averaging):
                return {"update": "restart"}
        record = self.method.step(answers, complete)
        if (situation := self.method.handover) is not None:
            self.method = self._choice.successor(self.method, {situation}) or self.method
        return record

    def _fail_if_hopeless(self, refused: set[str]) -> None:
        """End the run if all nodes have `refused` from the start, or none is left to wait for."""
        roster = self._roster
        all_refuse = not roster.sites and refused >= set(self._online)
        if all_refuse or not any(status.awaited for status in roster.nodes.values()):
            self._fail("no site can answer")

    def _fail(self, message: str) -> None:
        self.method.verdict = Verdict("failed", endings.with_first_cause(message, self._roster))

    def result(self) -> Result:
        """Return the model and the status of the run. Without a verdict, that is `max_rounds`."""
        roster = self._roster
        outcome = self.method.outcome()
        verdict, outcome["parameters"] = self._verdict_and_model(outcome["parameters"])
        if self._stored_verdict is not None and self._stored_verdict.status in SUCCESSES:
            missing = {}
            members = list(roster.sites)
        else:
            missing = roster.missing_sites(self._online)
            members = roster.members()
        sites = [name for name in self.method.sites() if name in members]
        ending = endings.final_verdict(verdict, roster, missing, self.attendance.least_sites)
        return Result(
            **outcome,
            status=ending.status,
            message=ending.message,
            history=self.history,
            sites=sites,
            retired=[name for name in roster.sites if name not in members],
            site_seconds={name: roster.sites[name].seconds for name in sites},
            missing=missing,
            runaway=None if verdict.runaway is None else self.arrays(verdict.runaway, cast=False),
            algorithm=self._choice.algorithm(self.method),
        )

    def _verdict_and_model(self, x: Array) -> tuple[Verdict, list[Array]]:
        """Return the verdict with the final model `x`, or an earlier one that scored better."""
        verdict = self.method.verdict or self._stored_verdict
        if verdict is None:
            ran = "not converged in" if self.can_converge else "finished"
            message = f"{ran} {len(self.history)} rounds; {self.method.advice()}"
            verdict = Verdict("max_rounds", message)
        best = self._best
        if verdict.status != "converged" and not self.all_native and (worsened := best.verdict()):
            assert best.x is not None and best.averaged is not None
            remedy = "lower the clients' learning rate or epochs; "
            if isinstance(self.method, Kronecker):
                remedy = "take fewer rounds or add l2 if the model overfits; "
            message = f"{worsened.message}; {remedy}{self.method.advice()}"
            return Verdict(worsened.status, message), self.layout.join(best.x, best.averaged)
        return verdict, self.arrays(x)

    def _save(self) -> None:
        """Write the checkpoint, if the run has one."""
        # Until a site's data have been verified, there is nothing better to store than the last
        # one.
        is_verified = any(site.verified for site in self._roster.sites.values())
        if self._checkpoint is None or not is_verified:
            return
        inbox = {site: StoredAnswer.of(answer) for site, answer in self._inbox.items()}
        snapshot = Snapshot(
            self.method.state, self._roster, self._screen, inbox, self._averaged, self._best
        )
        if self.done and not self._has_failed:
            snapshot.verdict = self.method.verdict
            snapshot.tol = self.method.settings.tol
        self._checkpoint.save_or_warn(self.history, snapshot)

    def _resume(self, history: list[Record], snapshot: Snapshot) -> None:
        """Restore a checkpoint. A run that had succeeded with all sites stays finished."""
        self.method = self._choice.resumed(snapshot.method)
        self.history = history
        self._averaged = snapshot.averaged
        self._inbox = {site: stored.restored() for site, stored in snapshot.inbox.items()}
        self._roster = snapshot.roster
        self._screen = snapshot.screen
        self._best = snapshot.best
        had_all_sites = not self._roster.missing_sites(self._roster.nodes)
        self._roster.resume()
        if snapshot.verdict is None:
            return
        if had_all_sites and self.method.settings.tol >= snapshot.tol:
            self._stored_verdict = snapshot.verdict
        if self._stored_verdict is not None and self._stored_verdict.status in SUCCESSES:
            self.method.verdict = self._stored_verdict
        else:
            self.method.reopen()
