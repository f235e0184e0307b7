"""The strategy for `flwr.serverapp.strategy`."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array as FlowerArray
from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg
from flwr.serverapp.strategy import Result as FlowerResult

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import require_count, require_number
from sadmm_flwr.exchange import Reply
from sadmm_flwr.flower import messaging, wire
from sadmm_flwr.flower.driver import Driver, numbers
from sadmm_flwr.result import Result
from sadmm_flwr.text import printable

_FEDAVG_ARGUMENTS = (
    *("fraction_train", "fraction_evaluate", "min_train_nodes", "min_evaluate_nodes"),
    *("min_available_nodes", "weighted_by_key", "arrayrecord_key", "configrecord_key"),
    *("train_metrics_aggr_fn", "evaluate_metrics_aggr_fn"),
)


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

    def __init__(self, **options: Any) -> None:
        flower = {name: options.pop(name) for name in _FEDAVG_ARGUMENTS if name in options}
        require_number("fraction_train", flower.get("fraction_train", 1), positive=True, at_most=1)
        require_number("fraction_evaluate", flower.get("fraction_evaluate", 1), at_most=1)
        super().__init__(**flower)
        self._driver = Driver(**options)
        self._evaluates = bool(flower.keys() & {"fraction_evaluate", "evaluate_metrics_aggr_fn"})
        self._is_numpy_client: dict[int, bool] = {}
        self._asked: dict[str, int] = {}  # the node, by the id of its request in this round

    def summary(self) -> None:
        log(logging.INFO, "\t├──> %s", self._driver.settings)
        super().summary()

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> MessageResult:
        """Run until convergence, or until `num_rounds` in all, those before a resume included."""
        require_count("num_rounds", num_rounds)
        initial = initial_arrays.to_numpy_ndarrays(), list(initial_arrays)
        coordinator, result = self._driver.begin(*initial, num_rounds), FlowerResult()
        arrays, number = self._record(coordinator.arrays()), len(coordinator.history)
        while True:
            if evaluate_fn and (scores := evaluate_fn(number, arrays)) is not None:
                result.evaluate_metrics_serverapp[number] = scores
            number += 1
            if number > num_rounds or coordinator.done:
                break
            messages = self.configure_train(number, arrays, train_config or ConfigRecord(), grid)
            if not messages:
                break
            replies = messaging.exchange(grid, messages, timeout)
            self._asked = {m.metadata.reply_to_message_id: node for node, m in replies.items()}
            trained, metrics = self.aggregate_train(number, replies.values())
            arrays = trained or arrays
            result.train_metrics_clientapp[number] = metrics or MetricRecord()
            config = evaluate_config or ConfigRecord()
            messages = self.configure_evaluate(number, arrays, config, grid)
            replies = messaging.exchange(grid, messages, timeout)
            if replies and (scores := self.aggregate_evaluate(number, replies.values())):
                result.evaluate_metrics_clientapp[number] = scores
        details = self._driver.result()
        result.arrays = self._record(details.parameters)
        level = logging.INFO if details.status == "converged" else logging.WARNING
        log(level, "%s after %d rounds: %s", details.status, details.rounds, details.message)
        return MessageResult(**vars(result), status=details.status, details=details)

    def _record(self, arrays: list[Array]) -> ArrayRecord:
        names = self._driver.running.layout.names
        return ArrayRecord({n: FlowerArray(array) for n, array in zip(names, arrays, strict=True)})

    def _content(
        self, node: int, call: str, arrays: list[Array], config: dict[str, Any]
    ) -> RecordDict:
        records: dict[str, Any] = {}
        numpy_client = self._is_numpy_client.get(node)
        if not numpy_client:
            records[self.arrayrecord_key] = self._record(arrays)
            records[self.configrecord_key] = ConfigRecord(config)
        if numpy_client is not False:
            older = {"proximal_mu": config["proximal-mu"]} if "proximal-mu" in config else {}
            records |= messaging.numpy_client_records(call, arrays, config | older)
        return RecordDict(records)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        driver = self._driver
        if driver.coordinator is None:  # a wrapping strategy runs the loop
            driver.begin(arrays.to_numpy_ndarrays(), list(arrays), None)
        if driver.running.done:
            return []
        nodes = driver.choose(
            lambda: [str(node) for node in grid.get_node_ids()],
            self.min_available_nodes,
            lambda count: max(int(count * self.fraction_train), self.min_train_nodes, 1),
        )
        messages = []
        for node, (anchor, ours, mu) in driver.instructions(nodes).items():
            merged = {**config, **ours, "server-round": server_round, "proximal-mu": mu}
            content = self._content(int(node), messaging.FIT, anchor, merged)
            messages.append(Message(content, int(node), MessageType.TRAIN))
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        coordinator, messages = self._driver.running, list(replies)
        if coordinator.done:
            return None, None
        read = {str(m.metadata.src_node_id): self._read(m) for m in messages if not m.has_error()}
        errors = [self._cause(message) for message in messages if message.has_error()]
        record = coordinator.receive([(node, reply) for node, (reply, _) in read.items()], errors)
        metrics = numbers(record)
        log(logging.INFO, "[ROUND %d] %s", server_round, _progress(record))
        contents = [read[node][1] for node in coordinator.accepted]
        # Clients that report different metrics, or none, must not end the run.
        if len({tuple(sorted(_metrics(content))) for content in contents}) == 1:
            with_weights = self.weighted_by_key in _metrics(contents[0])
            if with_weights:
                metrics |= self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        model = coordinator.result().parameters if coordinator.done else coordinator.arrays()
        return self._record(model), MetricRecord(metrics)

    def _cause(self, failure: Message) -> str:
        # The SuperLink answers in its own name for a node that is gone.
        node = self._asked.get(failure.metadata.reply_to_message_id, failure.metadata.src_node_id)
        return f"{self._driver.running.label(str(node))}: {failure.error.reason}"

    def _read(self, message: Message) -> tuple[Reply, RecordDict]:
        """The reply, and its content as a metrics function expects it."""
        layout, content = self._driver.running.layout, message.content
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
                names = list(arrays) if all(map(str.isdigit, arrays)) else layout.names
                if sorted(names) != sorted(arrays):
                    raise ValueError("its arrays have other names than the model's")
                values = _metrics(content)
                for record in content.config_records.values():
                    values |= record
                tensors = [arrays[name].data for name in names]
                found = messaging.Unpacked(tensors, values.get(self.weighted_by_key, 1), values)
        except (KeyError, ValueError) as error:
            return Reply(np.zeros(0), error=str(error)), content
        return wire.read_reply(layout, found.tensors, found.rows, found.metrics), content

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
        if not self.fraction_evaluate or (self._driver.running.all_native and not self._evaluates):
            return []
        online = [str(node) for node in grid.get_node_ids()]
        count = max(int(len(online) * self.fraction_evaluate), self.min_evaluate_nodes)
        model, merged = arrays.to_numpy_ndarrays(), {**config, "server-round": server_round}
        return [
            Message(
                self._content(node, messaging.EVALUATE, model, merged), node, MessageType.EVALUATE
            )
            for node in map(int, self._driver.sample(online, count))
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
                contents.append(message.content if found is None else self._as_content(found))
            except (KeyError, ValueError) as error:
                log(logging.WARNING, "A site could not evaluate: %s", printable(str(error), 300))
        return self.evaluate_metrics_aggr_fn(contents, self.weighted_by_key) if contents else None


def _metrics(content: RecordDict) -> dict[str, Any]:
    return {
        key: value for record in content.metric_records.values() for key, value in record.items()
    }


def _progress(record: Mapping[str, Any]) -> str:
    shown = ("objective", "primal_residual", "dual_residual")
    parts = [f"{key} {record[key]:.6g}" for key in shown if record[key] is not None]
    return ", ".join([f"{record['replies']} replies", *parts])
