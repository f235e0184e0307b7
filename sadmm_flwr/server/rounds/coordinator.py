"""Runs an optimisation method round by round, while sites come, go, or fail to answer."""

import logging
import math
import secrets
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.protocol.layout import ParameterLayout
from sadmm_flwr.protocol.replies import ClosingReply, Refusal, Reply, Sender
from sadmm_flwr.protocol.requests import ClosingRequest, IdentityRequest, Request
from sadmm_flwr.protocol.result import SUCCESSES, Result
from sadmm_flwr.server.admm.iteration import Admm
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

logger = logging.getLogger(__name__)

FAILURES = ("failed", "infeasible", "diverged")  # No further site's answer can change these.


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
        self._outdated_nodes: set[str] = set()  # These lack a request that the run needs.
        self._has_kinks = False  # A site's loss is not smooth.
        self._stored_verdict: Verdict | None = None  # a checkpoint's, until another round is taken
        self._final_objective: float | None = None  # known only after `close`
        self._left_out: set[str] = set()  # A subclass dropped these nodes' latest requests.
        self._follows: str | None = None  # the id of the run that a warm start goes on from
        self._checked_admm: Admm | None = None  # It has left its verdict to the present method.
        self._cut_short: Verdict | None = None  # It ends a run whose optimisation has not ended.
        self.method: Method
        if resume and checkpoint is not None:
            self._resume(*checkpoint.load())
        else:
            self.method = choice.first()
        self._exchange = self._new_exchange()

    @property
    def done(self) -> bool:
        """Return whether the run is over, so that no more rounds are needed.

        A run is over when its optimisation has ended, unless a site that has been silent, or whose
        data must be checked after a resume, may still answer. A failed run is over at once.
        """
        if self._cut_short is not None:
            return True
        if self.method.verdict is None:
            return False
        awaits_a_site = self._roster.has_node_in(NodeState.ABSENT) or self._is_verifying
        return self._has_failed or not awaits_a_site

    @property
    def _has_failed(self) -> bool:
        return self.method.verdict is not None and self.method.verdict.status in FAILURES

    @property
    def _was_finished(self) -> bool:
        """Return whether this run was resumed from the checkpoint of one that had succeeded.

        Its stored result then stands. This becomes false if the optimisation goes on, as when a new
        site joins.
        """
        return self._stored_verdict is not None and self.method.verdict is not None

    @property
    def _is_verifying(self) -> bool:
        """Return whether a finished run was resumed, and must still hear from some of its sites.

        Each must show that its data have not changed, before the stored result can be trusted.
        """
        return self._was_finished and self._roster.awaits_verification()

    def has_rounds_left(self, most: int) -> bool:
        """Return whether the run is not over, and has taken fewer than `most` rounds.

        Rounds that only check the sites' data, after a finished run was resumed, are always
        allowed.
        """
        return not self.done and (len(self.history) < most or self._is_verifying)

    @property
    def all_native(self) -> bool:
        """Return whether every site that has answered is a `SADMMClient`, not another client."""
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
        """Return whether this run can end with the status `converged`.

        It cannot if the clients train by batches in their own loops, or if a loss is not smooth, as
        with ReLU. To use up the rounds is then the normal end, and needs no warning.
        """
        return not (self.is_training or self._has_kinks)

    @property
    def has_sites(self) -> bool:
        """Return whether any site has joined the run, and has not been dropped for its silence."""
        return bool(self._roster.members())

    @property
    def has_had_an_answer(self) -> bool:
        """Return whether any site has ever given a valid answer in this run."""
        return bool(self._roster.sites)

    def prefers_kronecker(self, asked: int, rows: float = math.inf) -> bool:
        """Return whether a ReLU network would do better under the Kronecker collector in this run.

        `asked` is the number of nodes that a round asks, which may be a sample of those online.
        `rows` is their number of examples, once that is known.
        """
        share_asked = max(asked, 1) / max(len(self._online), 1)
        return self._choice.prefers_kronecker(
            self.method.last_round, share_asked, rows / share_asked
        )

    def nodes_to_close(self, online: Collection[str]) -> list[str]:
        """Return the nodes that are to be sent the final model, once the last round is over.

        The Kronecker collector's last step leads to a model that no site has evaluated. If the
        sites are `SADMMClient`s, and are just the nodes `online`, they are asked for their losses.
        """
        nodes = [self._roster.sites[name].node for name in self.method.sites()]
        can_answer = self.all_native and set(nodes) == set(online)
        has_all = can_answer and not (self._left_out or self.absent_nodes())
        return nodes if isinstance(self.method, Kronecker) and has_all else []

    def close(self, replies: Collection[Reply | None]) -> None:
        """Work out the final objective, if the replies of all `nodes_to_close` have their loss."""
        closings = [reply for reply in replies if isinstance(reply, ClosingReply)]
        losses = [reply.loss for reply in closings if reply.loss is not None]
        if len(losses) == len(replies):
            self._final_objective = sum(losses) + self._choice.penalty.value(self.method.current())
        else:
            logger.warning("A site has not reported its final loss, so the objective is unknown")

    def closing_request(self, node: str, result: Result) -> ClosingRequest:
        """Return the request that tells a node how the run has ended, and what its solution is."""
        request = self.method.closing_request(self.name_of(node))
        request.status, request.message, request.gap = result.status, result.message, result.gap
        request.run, request.follows = self._run_id, self._follows
        return request

    def follow(self, last: "Coordinator") -> None:
        """Begin from where the run `last` has ended, with the same sites and their caches."""
        method = last._checked_admm or last.method  # ADMM goes on, not the check of its verdict.
        method.last_round = self.method.last_round
        if method.begin_next_run():
            self.method = method
        self._follows = last._run_id
        self._roster = last._roster.for_next_run()
        self._known_requests = last._known_requests
        self._screen = Screen(held=last._screen.held)  # The next reply may confirm a large one.

    @property
    def is_warm(self) -> bool:
        """This is true if the run goes on from where the strategy's last one has ended."""
        return self._follows is not None

    @property
    def members(self) -> set[str]:
        """These are the nodes of the sites that have joined the run and not been dropped."""
        return {self._roster.sites[name].node for name in self._roster.members()}

    def is_same_site(self, node: str, sender: Sender | None) -> bool:
        """Return whether a node that describes itself so has its name and model of the last run."""
        name = self._roster.site_of(node)
        if name is None or sender is None or sender.site not in (None, name):
            return False
        site = self._roster.sites[name]
        return site.has_same_data(replace(sender, rows=site.rows))

    def cut_short(self, verdict: Verdict) -> None:
        """End the run with this verdict, unless it has ended or has only a prediction so far."""
        if self.method.verdict is None and self.method.has_solutions():
            self._cut_short = verdict

    def request_to(self, node: str) -> Request | None:
        """Return what `node` has been asked in the current round, if anything."""
        return self._exchange.requests.get(node)

    def name_of(self, node: str) -> str:
        """Return the name of the site behind `node`, or else the node's id."""
        return self._roster.name_of(node)

    def last_asked(self, node: str) -> int:
        """Return the round in which `node` was last sent a request, or 0 if it never was."""
        return self._roster.nodes[node].asked_in

    @property
    def asked(self) -> Collection[str]:
        """Return the nodes that have been sent a request in the current round."""
        return self._exchange.requests.keys()

    @property
    def is_mid_round(self) -> bool:
        """Return whether requests have been made for a round that has not been ended yet."""
        return bool(self.asked) and self._exchange.number > len(self.history)

    @property
    def accepted(self) -> dict[str, Reply]:
        """Return this round's replies that have passed the server's checks, by Flower node."""
        return self._exchange.accepted

    def is_native(self, node: str) -> bool | None:
        """Return whether the node is a `SADMMClient`, or None if it has not answered yet."""
        name = self._roster.site_of(node)
        return None if name is None else self._roster.sites[name].native

    def absent_nodes(self) -> list[str]:
        """Return the Flower nodes that are online, but that the run has stopped waiting for.

        They have missed too many requests, or were dropped from the run, or replaced by another
        node.
        """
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
        """Continue from the model `arrays`, which a subclass or wrapper of the strategy has edited.

        That works only if the clients train in their own loops. A search for the exact optimum
        cannot take up another model, so it raises an `InputError`.
        """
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
        """Switch to another optimisation method, because the sites have proved to need that.

        `choice` builds it, and `layout` says which arrays it optimises. The server learns from the
        first replies that the sites train by batches. That round's requests are replaced by the new
        method's first one, which such sites answer whatever they were sent, so it is not lost.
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
        """Record the current model's scores in the user's evaluation, and keep the best model.

        `source` says who evaluated it, such as "central". If training later makes the model clearly
        worse, the run returns the best one.
        """
        self._best.note(source, metrics, len(self.history), self.method.current(), self._averaged)

    def nodes_to_ask(self, online: Collection[str]) -> list[str]:
        """Record which Flower nodes are `online`, and return those that the next round should ask.

        This may drop sites that have long been silent, and take a step that was waiting only for
        them. Once the optimisation has ended, only nodes that the run still has to hear from are
        returned.
        """
        self._observe(online)
        self._advance()
        roster = self._roster
        online = [node for node in online if node not in self._outdated_nodes]
        if self._is_verifying:
            verified = {site.node for site in roster.sites.values() if site.verified}
            return [node for node in online if roster.nodes[node].awaited and node not in verified]
        if self.method.verdict is not None:
            return [node for node in online if roster.nodes[node].state == NodeState.ABSENT]
        return self._nodes_without_answer(online)

    def _nodes_without_answer(self, online: Collection[str]) -> list[str]:
        """Return the online Flower nodes whose answer for the server's next step has not come yet.

        A node that has stopped answering is included only now and then, unless all nodes have
        stopped.
        """
        nodes = self._roster.nodes
        lacking = [node for node in online if self._roster.site_of(node) not in self._inbox]
        due = [node for node in lacking if nodes[node].is_due(len(self.history) + 1)]
        # If all nodes are absent, the run has nothing else to do than to ask them.
        return due if due or any(nodes[node].awaited for node in online) else lacking

    def _observe(self, online: Collection[str]) -> None:
        """Record which Flower nodes are `online`, and drop the sites that are silent too long."""
        attendance, roster = self.attendance, self._roster
        self._online = set(online)
        # Waiting for a site that has left takes at most as long as the run had taken before.
        elapsed = (roster.first_silence() or self._started) - self._started
        grace = max(attendance.least_grace, elapsed)
        self._drop(roster.observe(self._online, attendance.invited, grace, attendance.retire_after))

    def _drop(self, sites: list[str]) -> None:
        """Take these sites, which the run has given up on, out of the optimisation.

        It then goes on to the optimum for the other sites' data, even if it had converged. If no
        site is left, the run fails. A finished run that was resumed from a checkpoint is left as it
        is.
        """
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

    def requests(self, nodes: Sequence[str], unknown: Collection[str] = ()) -> dict[str, Request]:
        """Begin a round, and return the request to send to each of `nodes`.

        Those that are `unknown` are only asked who they are.
        """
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
            if is_verifying or node in unknown or self._roster.must_identify(node):
                model = request.with_fixed_parameters(request.point)
                request = IdentityRequest(model, proximal_mu=request.proximal_mu)
            request.round = exchange.number
            request.run = self._run_id
            request.follows = self._follows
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
        """End a round: check its replies, take a step if enough have come, and save any checkpoint.

        Return the round's entry for the history. `replies` are pairs of a Flower node and its
        reply, and `errors` are the messages of the calls that failed. With `all_or_none`, one
        missing reply discards the others. `left_out` are the nodes whose request a subclass of the
        strategy chose not to send.
        """
        was_verifying = self._is_verifying
        if was_verifying and any(self._has_unstored_digest(reply) for _, reply in replies):
            self.method.reopen()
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

    def _has_unstored_digest(self, reply: Reply) -> bool:
        """Return whether the reply has a hash of constraints that an older checkpoint lacks.

        They may have changed unnoticed, so that the stored result cannot be trusted.
        """
        has_no_digests = not any(site.model_digest for site in self._roster.sites.values())
        return has_no_digests and reply.sender.model_digest is not None

    def _read_replies(
        self,
        replies: Sequence[tuple[str, Reply]],
        errors: Sequence[str],
        all_or_none: bool,
        left_out: Collection[str],
    ) -> None:
        """Check a round's replies, keep the valid ones for the next step, and note who gave none.

        `errors` are the messages of failed calls, and `left_out` are the nodes whose request was
        never sent. With `all_or_none`, one missing reply discards the others. The run ends if a
        site says that its constraints cannot be met.
        """
        exchange = self._exchange
        exchange.read(replies, self.method.on_trial)
        if exchange.infeasible is not None:
            self.method.verdict = exchange.infeasible
        for node, reply in exchange.accepted.items():
            self._has_kinks |= not reply.sender.traits.smooth
            if reply.sender.knows is not None:
                self._known_requests[node] = reply.sender.knows.split()
        self._left_out = (self._left_out - exchange.accepted.keys()) | set(left_out)
        for node in left_out:
            self._leave_out(node)
        if not all_or_none or len(exchange.accepted) == len(exchange.requests):
            self._inbox |= exchange.answers
        exchange.record_misses(errors)
        self._retire_older_releases()

    def _retire_older_releases(self) -> None:
        """Drop the sites whose release of this package is too old to know this round's request.

        The run goes on without them, does not ask them again, and ends as `incomplete`.
        """
        for node, request in self._exchange.requests.items():
            known = self._known_requests.get(node, [request.name])
            if request.name not in known and node not in self.accepted:
                self._outdated_nodes.add(node)
                self._drop(self._roster.retire(node))

    def _leave_out(self, node: str) -> None:
        """Deal with a Flower node whose request a subclass of the strategy chose not to send.

        If the optimisation needs every site's answer, the node counts as having failed to answer.
        Otherwise the request is forgotten, as if the node had not been sampled.
        """
        if self.method.waits(self.all_native):
            self._exchange.causes[node] = "a subclass of the strategy left it out"
            return
        del self._exchange.requests[node]
        if isinstance(self.method, Averaging):
            self.method.cancel_trial(self._roster.name_of(node))

    def _new_record(self) -> Record:
        """Return the current round's entry for the history, with counts of what the sites did.

        The objective and the residuals are still None, since the server's step fills them in.
        """
        exchange = self._exchange
        answers = [Answer(exchange.requests[node], reply) for node, reply in self.accepted.items()]
        record = round_record(exchange.number, answers, len(exchange.requests))
        if record["probes"] and self.history:  # The sites' last solutions still stand.
            record["max_epsilon"] = self.history[-1]["max_epsilon"]
        return record

    def _reopen_for_new_answers(self) -> None:
        """Let an optimisation that had ended go on, if a new or long-silent site has just answered.

        The model must then take that site's data into account. A run that has failed stays ended.
        """
        if self.method.verdict is None or self._has_failed:
            return
        covered = self.method.sites()
        if self._inbox or any(self._roster.site_of(node) not in covered for node in self.accepted):
            self.method.reopen()

    def _advance(self) -> None:
        """Take the server's optimisation step, if enough sites have answered for it.

        If the optimisation has ended without failing, also drop the silent sites that are not worth
        a further wait. That may make it go on, to the optimum for the remaining sites.
        """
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
        """Update the model from the answers collected since the last step, and record the figures.

        The figures go into the latest round's history. Arrays that are not optimised, such as
        BatchNorm's statistics, are averaged over the sites. `complete` says that every site has
        answered.
        """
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
        """Let the optimisation method take its step, and return figures for the round's history.

        If the answers show that these sites need another method, that one takes over, and the step
        is usually skipped. The step itself may also call for another method, which runs from the
        next round on. `complete` says that every site has answered.
        """
        replies = [answer.reply for answer in answers.values()]
        situations = situations_of(replies)
        if successor := self._choice.successor(self.method, situations):
            is_first_step = not self.method.sites()
            self.method = successor
            # Other clients have trained from the start, whatever they were asked, so that counts.
            if not (is_first_step and self.is_averaging):
                return {"update": "restart"}
        record = self.method.step(answers, complete)
        if (situation := self.method.handover) is not None:
            self._checked_admm = self.method if isinstance(self.method, Admm) else None
            situations = {situation, *self._choice.sparsity_of(replies)}
            self.method = self._choice.successor(self.method, situations) or self.method
        return record

    def _fail_if_hopeless(self, refused: set[str]) -> None:
        """After a round without a valid reply, end the run as failed if none can be expected.

        That is so if no site has ever answered and all online nodes have just `refused` their
        request, or if the run has stopped waiting for every node.
        """
        roster = self._roster
        all_refuse = not roster.sites and refused >= set(self._online)
        if all_refuse or not any(status.awaited for status in roster.nodes.values()):
            self._fail("no site can answer")

    def _fail(self, message: str) -> None:
        self.method.verdict = Verdict("failed", endings.with_first_cause(message, self._roster))

    def result(self) -> Result:
        """Return the run's `Result` so far: the model, the status, the history and the sites.

        If nothing has ended the optimisation yet, it is reported as having run out of rounds.
        """
        roster = self._roster
        outcome = self.method.outcome()
        outcome.setdefault("objective", self._final_objective)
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
            warm=self.is_warm,
        )

    def _verdict_and_model(self, x: Array) -> tuple[Verdict, list[Array]]:
        """Return why the run ended, as a status and a message, and the model to give the user.

        The model is normally the final parameters `x`, as a list of arrays. If the clients' own
        training has made it clearly worse in the user's evaluation, it is the best earlier model,
        and the status is `worsened`.
        """
        verdict = self.method.verdict or self._stored_verdict or self._cut_short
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
        """Write the run's state to its checkpoint file, if it has one, so that it can be resumed.

        Nothing is written until some site has given a valid answer since the start or the resume.
        """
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
        """Restore the run's `history` and the server's state, `snapshot`, from a checkpoint.

        A run that had succeeded with all its sites stays finished, unless the tolerance is tighter
        than it was. Any other run goes on.
        """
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
