"""The strategy for `flwr.serverapp.strategy`."""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from flwr.app import Array as FlowerArray
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAvg
from flwr.serverapp.strategy import Result as FlowerResult
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, require_count, require_number
from sadmm_flwr.common.text import printable
from sadmm_flwr.flower import messaging, wire
from sadmm_flwr.flower.driver import Driver
from sadmm_flwr.flower.messaging import Post
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.protocol.replies import Refusal, Reply
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.admm.sharing import Sharing
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings

_LONGEST_ROUND = 3600.0  # Flower's default

Aggregate = Callable[[list[RecordDict], str], MetricRecord]


@dataclass(repr=False, kw_only=True)
class MessageResult(FlowerResult):
    """Flower's result, with why the run ended. `details` is what `SADMM.result()` would give."""

    status: str
    details: Result


class MessageSADMM(FedAvg):
    """`SADMM` for Flower's message API. It takes that API's FedAvg arguments and `SADMM`'s own.

    It serves `SADMMClient`s, other `NumPyClient`s and `@app.train()` functions, and learns from
    each node's first reply which records it reads.
    """

    def __init__(
        self,
        fraction_train: float = 1.0,
        fraction_evaluate: float | None = None,
        min_train_nodes: int | None = None,
        min_evaluate_nodes: int | None = None,
        min_available_nodes: int | None = None,
        weighted_by_key: str = "num-examples",
        arrayrecord_key: str = "arrays",
        configrecord_key: str = "config",
        train_metrics_aggr_fn: Aggregate | None = None,
        evaluate_metrics_aggr_fn: Aggregate | None = None,
        proximal_mu: float = 0.1,
        *,
        method: str = "sadmm",
        l1: float = 0.0,
        l2: float = 0.0,
        penalty: Penalty | None = None,
        penalize_bias: bool = False,
        free: Sequence[ArrayLike] | None = None,
        averaged: Sequence[int | str] | None = None,
        coupling: Sharing | None = None,
        tol: float = 1e-7,
        atol: float = 0.0,
        rho: float | str = "auto",
        accelerate: bool | None = None,
        switch_radius: float | None = None,
        switch_on: str = "site",
        stationarity_tolerance: float | None = None,
        delta: float = 0.8,
        linearization: float | None = None,
        hessian: str = "auto",
        fresh_hessian: bool = False,
        on_active_change: str = "qp",
        order: str = "algorithm",
        initial_local: float | None = None,
        initial_dual: float = 0.0,
        seed: int = 0,
        retire_after: float = 600.0,
        wait_timeout: float = 600.0,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        tag: Mapping[str, Any] | None = None,
        on_round: Callable[[Record], None] | None = None,
    ) -> None:
        self.driver = Driver(locals())
        self._evaluates = fraction_evaluate is not None or evaluate_metrics_aggr_fn is not None
        fraction_evaluate = 1.0 if fraction_evaluate is None else fraction_evaluate
        require_number("fraction_train", fraction_train, at_most=1)
        require_number("fraction_evaluate", fraction_evaluate, at_most=1)
        available = 2 if min_available_nodes is None else min_available_nodes
        require_count("min_available_nodes", available, least=0)
        self.driver.attendance.least_sites = max(min_available_nodes or 1, min_train_nodes or 1)
        super().__init__(
            fraction_train,
            fraction_evaluate,
            min(available, 2) if min_train_nodes is None else min_train_nodes,
            min(available, 2) if min_evaluate_nodes is None else min_evaluate_nodes,
            available,
            weighted_by_key,
            arrayrecord_key,
            configrecord_key,
            train_metrics_aggr_fn,
            evaluate_metrics_aggr_fn,
        )
        self.proximal_mu = proximal_mu
        self._unsent: dict[int, str] = {}  # why a node's message of this round did not get through
        self._is_numpy_client: dict[int, bool] = {}
        self._asked: dict[str, int] = {}  # the node, by the id of its request in this round
        self._pending = False  # between our own configure_train and aggregate_train
        self._silent: Collection[
            str
        ] = ()  # who may have failed; the others' silence is a subclass's

    def summary(self) -> None:
        usual, settings = asdict(Settings()), asdict(self.driver.settings)
        if chosen := [f"{key}={value}" for key, value in settings.items() if value != usual[key]]:
            log(logging.INFO, "\t├──> %s", ", ".join(chosen))
        super().summary()

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float | None = None,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> MessageResult:
        """Run until convergence, or until `num_rounds` in all, those before a resume included.

        Without a `timeout`, a silent node is waited for until `retire_after`, or three times as
        long as the slowest answer so far if that is longer, and never over an hour.
        """
        require_count("num_rounds", num_rounds)
        log(logging.INFO, "Starting %s strategy:", type(self).__name__)
        self.summary()
        driver, result = self.driver, FlowerResult()
        driver.begin(initial_arrays.to_numpy_ndarrays(), list(initial_arrays), num_rounds)
        patience = driver.options.retire_after if timeout is None else math.inf
        post = Post(grid, _LONGEST_ROUND if timeout is None else timeout, patience)
        # The same records serve every round, so that a subclass's changes to them last.
        train_config = ConfigRecord() if train_config is None else train_config
        evaluate_config = ConfigRecord() if evaluate_config is None else evaluate_config
        arrays, number = self._published(), len(driver.running.history)
        while True:
            if evaluate_fn and (scores := evaluate_fn(number, arrays)) is not None:
                result.evaluate_metrics_serverapp[number] = _logged("Central evaluation", scores)
                driver.running.note_scores("central", scores)
            if not driver.running.has_rounds_left(num_rounds):
                break
            number = len(driver.running.history) + 1 if self.fraction_train else number + 1
            if trained := self._train(number, arrays, train_config, grid, post):
                arrays, result.train_metrics_clientapp[number] = trained
            elif self.fraction_train or number > num_rounds:
                break
            messages = self.configure_evaluate(number, arrays, evaluate_config, grid)
            replies = post.exchange(messages, map(int, driver.running.unawaited()))
            if replies and (scores := self.aggregate_evaluate(number, replies.values())):
                result.evaluate_metrics_clientapp[number] = _logged("Clients' evaluation", scores)
        details = driver.outcome()
        driver.log_ending(details)
        result.arrays = self._record(details.parameters)
        return MessageResult(**vars(result), status=details.status, details=details)

    def _train(
        self, number: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid, post: Post
    ) -> tuple[ArrayRecord, MetricRecord] | None:
        """A round of training, or None if there is nothing more to ask."""
        self._pending = False
        messages = list(self.configure_train(number, arrays, config, grid))
        coordinator, sent = self.driver.running, {str(m.metadata.dst_node_id) for m in messages}
        if not (messages or self._pending):
            return None
        if not self._pending or not sent <= {*coordinator.asked}:
            raise InputError(
                "configure_train must return messages from super().configure_train; to pick nodes "
                "yourself, set fraction_train=1.0 and leave out the others' messages"
            )
        replies = post.exchange(messages, map(int, coordinator.unawaited()))
        self._asked = {m.metadata.reply_to_message_id: n for n, m in replies.items()}
        self._unsent = post.refused
        self._silent = sent - {str(node) for node, m in replies.items() if not m.has_error()}
        trained, metrics = self.aggregate_train(number, list(replies.values()))
        if self._pending:
            raise InputError("aggregate_train must call super().aggregate_train, or use FedAvg")
        if self.driver.running is not coordinator:  # it has learned which arrays are frozen
            return self._train(number, arrays, config, grid, post)
        arrays = arrays if trained is None else trained
        self._adopt(arrays)
        return arrays, metrics or MetricRecord()

    def _record(self, arrays: list[Array]) -> ArrayRecord:
        names = self.driver.model.names
        return ArrayRecord({n: FlowerArray(array) for n, array in zip(names, arrays, strict=True)})

    def _published(self) -> ArrayRecord:
        record = self._record(self.driver.arrays())
        self.driver.publish([array.data for array in record.values()])
        return record

    def _adopt(self, arrays: ArrayRecord) -> None:
        names = self.driver.model.names
        ordered = [arrays[name] for name in (names if {*names} == {*arrays} else arrays)]
        self.driver.adopt([a.data for a in ordered], lambda: [a.numpy() for a in ordered])

    def _content(
        self, node: int, call: str, arrays: ArrayRecord, config: ConfigRecord, ours: dict[str, Any]
    ) -> RecordDict:
        """In the form that the node reads, or in both until that is known."""
        records: dict[str, Any] = {}
        numpy_client = self._is_numpy_client.get(node)
        if not numpy_client:
            records = {self.arrayrecord_key: arrays, self.configrecord_key: config}
            records |= {messaging.OURS: ConfigRecord(ours)} if ours else {}
        if numpy_client is not False:
            older = {"proximal_mu": config["proximal-mu"]} if "proximal-mu" in config else {}
            merged = {**config, **older, **ours}
            records |= messaging.numpy_client_records(call, arrays.values(), merged)
        return RecordDict(records)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        driver = self.driver
        refuse_privacy_wrappers()
        if driver.coordinator is None:  # a wrapping strategy runs the loop
            driver.begin(arrays.to_numpy_ndarrays(), list(arrays), None)
        self._adopt(arrays)
        if driver.running.done or not self.fraction_train:
            return []
        nodes = driver.choose(
            lambda: [str(node) for node in grid.get_node_ids()],
            max(self.min_available_nodes, self.min_train_nodes),
            lambda count: max(int(count * self.fraction_train), self.min_train_nodes, 1),
        )
        config["server-round"], config["proximal-mu"] = server_round, float(self.proximal_mu)
        instructions, records, messages = driver.instructions(nodes), dict[int, ArrayRecord](), []
        for node, sent in instructions.items():
            if id(sent.arrays) not in records:
                records[id(sent.arrays)] = self._record(sent.arrays)
            own = config  # as under FedAvg, unless this node is to get other values
            if sent.shift or sent.proximal_mu != config["proximal-mu"]:
                own = ConfigRecord({**config, **sent.shift, "proximal-mu": sent.proximal_mu})
            anchor = records[id(sent.arrays)]
            content = self._content(int(node), messaging.FIT, anchor, own, sent.request)
            messages.append(Message(content, int(node), MessageType.TRAIN))
        self._pending, self._silent = bool(messages), set(nodes)
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        driver, coordinator, messages = self.driver, self.driver.running, list(replies)
        self._pending = False
        answers = [message for message in messages if not message.has_error()]
        records = (record for m in answers for record in m.content.config_records.values())
        if coordinator.done:
            return None, None
        if driver.begins_again(records):
            return self._published(), MetricRecord()
        read = {str(message.metadata.src_node_id): self._read(message) for message in answers}
        errors = [self._cause(message) for message in messages if message.has_error()]
        errors += [f"{coordinator.label(str(node))}: {why}" for node, why in self._unsent.items()]
        record = coordinator.receive(
            [(node, reply) for node, (reply, _) in read.items()],
            errors,
            left_out={*coordinator.asked} - {*read, *self._silent},
        )
        metrics = driver.round_metrics(record, every_field=self._has_only_our_clients)
        log(logging.INFO, "[ROUND %d] %s", server_round, _progress(record))
        contents = [read[node][1] for node in coordinator.accepted]
        # Clients that report different metrics, or none, must not end the run.
        if len({tuple(sorted(_metrics(content))) for content in contents}) == 1:
            with_weights = self.weighted_by_key in _metrics(contents[0])
            if with_weights:
                theirs = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
                metrics |= _logged("Clients' training", theirs)
        return self._published(), MetricRecord(metrics)

    @property
    def _has_only_our_clients(self) -> bool:
        """As opposed to a project's own functions, which may call `SADMMClient.handle`."""
        return self.driver.running.all_native and all(self._is_numpy_client.values())

    def _cause(self, failure: Message) -> str:
        # The SuperLink answers in its own name for a node that is gone.
        node = self._asked.get(failure.metadata.reply_to_message_id, failure.metadata.src_node_id)
        return f"{self.driver.running.label(str(node))}: {failure.error.reason}"

    def _read(self, message: Message) -> tuple[Reply, RecordDict]:
        """The reply, and its content as a metrics function expects it."""
        model, content = self.driver.model, message.content
        try:
            found = messaging.from_numpy_client(messaging.FIT, content)
            self._is_numpy_client[message.metadata.src_node_id] = found is not None
            if found is not None:
                content = self._as_content(found)
            else:
                if len(content.array_records) != 1:
                    raise ValueError("it must hold exactly one ArrayRecord")
                (arrays,) = content.array_records.values()
                # A list of arrays comes back numbered, whatever names it went out with.
                names = model.names if len(arrays) == len(model.names) else model.layout.names
                names = list(arrays) if all(map(str.isdigit, arrays)) else names
                if sorted(names) != sorted(arrays):
                    raise ValueError("its arrays have other names than the model's")
                values = _metrics(content)
                for record in content.config_records.values():
                    values |= record
                rows = values.get(messaging.ROWS)
                rows = self._weight(message) if rows is None else rows
                found = messaging.Unpacked([arrays[name].data for name in names], rows, values)
        except (KeyError, ValueError) as error:
            return Refusal.because(str(error)), content
        return self.driver.read_reply(found.tensors, found.rows, found.metrics), content

    def _weight(self, message: Message) -> Any:
        weight = _metrics(message.content).get(self.weighted_by_key)
        if not isinstance(weight, int | float):
            node = self.driver.running.label(str(message.metadata.src_node_id))
            raise InconsistentMessageReplies(
                f"The reply of {node} has no number under the key `{self.weighted_by_key}` in its "
                "MetricRecord, so it cannot be weighed. Report it, or set weighted_by_key."
            )
        return weight

    def _as_content(self, found: messaging.Unpacked) -> RecordDict:
        values = {
            key: value
            for key, value in found.metrics.items()
            if type(value) in (int, float) and not key.startswith(wire.PREFIX)
        }
        return RecordDict({"metrics": MetricRecord(values | {self.weighted_by_key: found.rows})})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        # Our own clients send their loss with the fit reply, which saves this second exchange.
        if not self.fraction_evaluate or (self._has_only_our_clients and not self._evaluates):
            return []
        online = [str(node) for node in grid.get_node_ids()]
        count = max(int(len(online) * self.fraction_evaluate), self.min_evaluate_nodes)
        config["server-round"] = server_round
        return [
            Message(
                self._content(node, messaging.EVALUATE, arrays, config, {}),
                node,
                MessageType.EVALUATE,
            )
            for node in map(int, self.driver.sample(online, count))
        ]

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        contents = []
        for message in replies:
            try:
                if message.has_error():
                    raise ValueError(message.error.reason)
                found = messaging.from_numpy_client(messaging.EVALUATE, message.content)
                if found is None:
                    self._weight(message)
                contents.append(message.content if found is None else self._as_content(found))
            except (KeyError, ValueError) as error:
                log(logging.WARNING, "A site could not evaluate: %s", printable(str(error), 300))
        if not contents:
            return None
        scores = self.evaluate_metrics_aggr_fn(contents, self.weighted_by_key)
        self.driver.running.note_scores("clients'", scores)
        return scores


def _logged(title: str, metrics: MetricRecord) -> MetricRecord:
    if metrics:
        log(logging.INFO, "\t└──> %s: %s", title, printable(str(metrics)))
    return metrics


def _metrics(content: RecordDict) -> dict[str, Any]:
    return {
        key: value for record in content.metric_records.values() for key, value in record.items()
    }


def _progress(record: Mapping[str, Any]) -> str:
    shown = ("objective", "primal_residual", "dual_residual")
    parts = [f"{key} {record[key]:.6g}" for key in shown if record[key] is not None]
    return ", ".join([f"{record['replies']} replies", *parts])
