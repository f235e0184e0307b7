"""Defines `MessageSADMM`, the strategy for Flower's message API, `flwr.serverapp.strategy`."""

import logging
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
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

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError, require_count
from sadmm_flwr.common.text import printable
from sadmm_flwr.flower import message_records
from sadmm_flwr.flower.conversion import as_config_record, as_initial_arrays
from sadmm_flwr.flower.documentation import with_shared_documentation
from sadmm_flwr.flower.driver import Driver
from sadmm_flwr.flower.grid_exchange import GridExchange
from sadmm_flwr.flower.instructions import NodeInstruction
from sadmm_flwr.flower.options import as_fraction, as_seconds, read_client_minimums
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.flower.run_setup import InitialModel, MetricsByNode
from sadmm_flwr.protocol.replies import Refusal, Reply
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.admm.sharing import Sharing
from sadmm_flwr.server.method import Record
from sadmm_flwr.server.penalties import Penalty
from sadmm_flwr.server.settings import Settings

# These words are Flower's for an app without a function to evaluate, and a `SADMMClient`'s own.
_LASTING_CAUSE = re.compile("No evaluate function|cannot evaluate the model|no loss in x alone")
_DEFAULT_TIMEOUT = 3600.0  # Flower's strategies wait this many seconds for a round's replies.

MetricsAggregator = Callable[[list[RecordDict], str], MetricRecord]


@dataclass(repr=False, kw_only=True)
class MessageResult(FlowerResult):
    """Extends the `Result` of Flower's message API with the reason why the run ended.

    `MessageSADMM.start` returns it.

    Attributes
    ----------
    arrays : ArrayRecord
        The final model, with the names, shapes and dtypes of the initial arrays.
    train_metrics_clientapp : dict of int to MetricRecord
        For each round, its figures, such as "objective", and the clients' merged training metrics.
    evaluate_metrics_clientapp : dict of int to MetricRecord
        For each round that had one, the clients' merged evaluation.
    evaluate_metrics_serverapp : dict of int to MetricRecord
        For each round, the result of `evaluate_fn`. Round 0 is the initial model.
    status : str
        Why the run ended, such as "converged" or "max_rounds". `sadmm_flwr.Result` lists them all.
    details : sadmm_flwr.Result
        The full result, with the `message` that explains the status, the `algorithm` that ran, the
        `objective` and the `history`.
    """

    status: str
    details: Result


@with_shared_documentation
class MessageSADMM(FedAvg):
    """Trains one model on all sites' data by sensitivity-assisted ADMM, in Flower's message API.

    Use it in place of `flwr.serverapp.strategy.FedAvg` or `FedProx`, whose arguments it takes, and
    call `start`. A node may run an `@app.train()` function or a `NumPyClient`. For the API of
    `flwr.server.strategy`, and for `simulate`, use `SADMM`.

    {objective}

    Parameters
    ----------
    fraction_train : float, default 1
        The fraction of the online nodes that are asked in each round. If the method needs every
        site for a step, that step then takes several rounds. With 0 the rounds only evaluate.
    fraction_evaluate : float, optional
        The fraction of the nodes that evaluate the model after each round. By default all do,
        except that `SADMMClient`s from a `client_fn`, which report their loss anyway, evaluate only
        if this or `evaluate_metrics_aggr_fn` is given.
    min_train_nodes : int, optional
        The least number of nodes to sample for a round. The default is 2, or `min_available_nodes`
        if that is less. If you give it, a run with fewer valid sites fails.
    min_evaluate_nodes : int, optional
        The least number of nodes to sample for an evaluation, with the same default.
    min_available_nodes : int, optional
        The number of nodes that the first round waits for, by default 2. Set it to the number of
        sites. If you give it, a run with fewer valid sites fails.
    weighted_by_key : str, default "num-examples"
        The key under which a reply's MetricRecord gives the site's number of examples.
    arrayrecord_key : str, default "arrays"
        The key under which a message to a node holds the arrays.
    configrecord_key : str, default "config"
        The key under which a message to a node holds the config.
    train_metrics_aggr_fn : callable, optional
        A function `(contents of the replies, weighted_by_key)` that merges the clients' training
        metrics into one MetricRecord. The default is Flower's weighted average.
    evaluate_metrics_aggr_fn : callable, optional
        A function that merges the clients' evaluation metrics in the same way.
    {parameters}

    {notes}

    Examples
    --------
    >>> app = ServerApp()
    >>> @app.main()
    ... def main(grid, context):
    ...     strategy = MessageSADMM(l2=0.05, min_available_nodes=4)
    ...     result = strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=100)
    ...     print(result.status, result.details.message)
    ...     model.load_state_dict(result.arrays.to_torch_state_dict())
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
        train_metrics_aggr_fn: MetricsAggregator | None = None,
        evaluate_metrics_aggr_fn: MetricsAggregator | None = None,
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
        warm_start: bool = False,
        time_limit: float | None = None,
        retire_after: float = 600.0,
        wait_timeout: float = 600.0,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        tag: Mapping[str, Any] | None = None,
        on_round: Callable[[Record], None] | None = None,
    ) -> None:
        arguments = dict(locals())
        self.driver = Driver(arguments)
        self._wants_evaluation = (
            fraction_evaluate is not None or evaluate_metrics_aggr_fn is not None
        )
        if fraction_evaluate is None:
            fraction_evaluate = 1.0
        minimums = read_client_minimums(
            arguments, "min_train_nodes", "min_evaluate_nodes", "min_available_nodes"
        )
        self.driver.attendance.least_sites = minimums.valid_sites
        super().__init__(
            fraction_train=as_fraction("fraction_train", fraction_train),
            fraction_evaluate=as_fraction("fraction_evaluate", fraction_evaluate),
            min_train_nodes=minimums.train,
            min_evaluate_nodes=minimums.evaluate,
            min_available_nodes=minimums.available,
            weighted_by_key=_as_key("weighted_by_key", weighted_by_key),
            arrayrecord_key=_as_key("arrayrecord_key", arrayrecord_key),
            configrecord_key=_as_key("configrecord_key", configrecord_key),
            train_metrics_aggr_fn=train_metrics_aggr_fn,
            evaluate_metrics_aggr_fn=evaluate_metrics_aggr_fn,
        )
        self.proximal_mu = self.driver.settings.proximal_mu
        self._is_numpy_client: dict[int, bool] = {}  # A node's first reply shows this.
        self._cannot_evaluate = False  # No `SADMMClient` has answered a request to evaluate.
        # The rest describes the round under way. This is true from `configure_train` until
        # `aggregate_train`, which shows whether a subclass has called them.
        self._awaits_aggregation = False
        self._node_by_request_id: dict[str, int] = {}
        # This says why a node's message did not get through.
        self._undelivered: dict[int, str] = {}
        # These nodes may have failed. If any other node's reply is missing, a subclass dropped it.
        self._possibly_failed: set[str] = set()

    def summary(self) -> None:
        """Log the settings that differ from their defaults, and then FedAvg's summary."""
        defaults = asdict(Settings())
        settings = asdict(self.driver.settings)
        changed = [f"{name}={value}" for name, value in settings.items() if value != defaults[name]]
        if changed:
            log(logging.INFO, "\t├──> %s", ", ".join(changed))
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
        """Train the model until the run has converged or has used up its rounds.

        Parameters
        ----------
        grid : Grid
            The connection to the nodes, which the `@app.main()` function received.
        initial_arrays : ArrayRecord
            The model to start from. A `state_dict`, or a list of arrays or tensors, is taken too.
            If the sites have named their variables, it may be empty or have only some of them.
        num_rounds : int, default 3
            The largest number of rounds, including those before a resume. The default is Flower's,
            and is too small for most runs to converge.
        timeout : float, optional
            The seconds to wait for a round's replies. By default a silent node is waited for until
            `retire_after`, or three times as long as the slowest reply so far if that is longer,
            and never for more than an hour.
        train_config : ConfigRecord or dict, optional
            Entries for the config that the nodes get in each round of training.
        evaluate_config : ConfigRecord or dict, optional
            Entries for the config that the nodes get for each evaluation.
        evaluate_fn : callable, optional
            A function `(server_round, arrays)` that evaluates the model at the server, before the
            first round and after each one. It returns a MetricRecord or None.

        Returns
        -------
        MessageResult
            Flower's `Result`, with the model as `arrays`. It also has the `status`, and a full
            `sadmm_flwr.Result` as `details`.

        Raises
        ------
        InputError
            If an argument cannot be used, or the checkpoint is from another run.
        SADMMError
            If too few nodes come online within `wait_timeout`, or no site ever answers.
        """
        num_rounds = plain(num_rounds)
        require_count("num_rounds", num_rounds)
        initial = as_initial_arrays("initial_arrays", initial_arrays)
        names = list(map(str, initial_arrays)) if isinstance(initial_arrays, Mapping) else None
        # The same records serve every round, so that a subclass's changes to them last.
        train_config = as_config_record("train_config", train_config)
        evaluate_config = as_config_record("evaluate_config", evaluate_config)
        driver = self.driver
        seconds = None if timeout is None else as_seconds("timeout", timeout)

        log(logging.INFO, "Starting %s strategy:", type(self).__name__)
        self.summary()
        driver.begin(InitialModel(initial, names), num_rounds)
        del initial  # The driver has its own copy, and a large model should not be held twice.
        post = self._grid_exchange(grid, seconds)
        self._cannot_evaluate = False
        result = FlowerResult()
        arrays = self._model_for_flower()
        server_round = len(driver.running.history)
        while True:
            if evaluate_fn and (scores := evaluate_fn(server_round, arrays)) is not None:
                _log_metrics("Central evaluation", scores)
                result.evaluate_metrics_serverapp[server_round] = scores
                driver.running.note_scores("central", scores)
            if not driver.running.has_rounds_left(num_rounds):
                break
            # Rounds that only evaluate do not enter the history, so they are counted here.
            server_round = 1 + (
                len(driver.running.history) if self.fraction_train else server_round
            )
            if trained := self._train_round(server_round, arrays, train_config, grid, post):
                arrays, result.train_metrics_clientapp[server_round] = trained
            elif self.fraction_train or server_round > num_rounds:
                break
            messages = self.configure_evaluate(server_round, arrays, evaluate_config, grid)
            replies = post.exchange(messages, map(int, driver.running.absent_nodes()))
            if replies and (scores := self.aggregate_evaluate(server_round, replies.values())):
                _log_metrics("Clients' evaluation", scores)
                result.evaluate_metrics_clientapp[server_round] = scores
        online = [str(node) for node in grid.get_node_ids()]
        driver.close(online, partial(self._exchange_outside_rounds, post, train_config))
        driver.require_an_answer(is_over=True)
        details = driver.result(warn=False)
        driver.log_ending(details)
        result.arrays = self._as_record(details.parameters)
        return MessageResult(**vars(result), status=details.status, details=details)

    def _grid_exchange(self, grid: Grid, timeout: float | None) -> GridExchange:
        """Return what sends the messages of the run that has just begun, and awaits the replies."""
        if timeout is not None:
            return GridExchange(grid, timeout)
        patience = self.driver.options.retire_after
        if self.driver.running.is_warm:  # Before a cold run, a site may have to build its model.
            patience = min(patience, self.driver.options.time_limit)
        return GridExchange(grid, _DEFAULT_TIMEOUT, patience)

    def _train_round(
        self,
        server_round: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
        post: GridExchange,
    ) -> tuple[ArrayRecord, MetricRecord] | None:
        """Run one round of training, and return the new model and the round's metrics.

        `post` sends the messages and collects the replies. The result is None if there is nothing
        more to ask of the nodes. Raise an `InputError` if a subclass has bypassed this class's
        `configure_train` or `aggregate_train`.
        """
        self._awaits_aggregation = False
        messages = list(self.configure_train(server_round, arrays, config, grid))
        if not (messages or self._awaits_aggregation):
            return None
        coordinator = self.driver.running
        recipients = {str(message.metadata.dst_node_id) for message in messages}
        if not self._awaits_aggregation or not recipients <= set(coordinator.asked):
            raise InputError(
                "configure_train must return messages from super().configure_train; to pick nodes "
                "yourself, set fraction_train=1.0 and leave out the others' messages"
            )
        replies = post.exchange(messages, map(int, coordinator.absent_nodes()))
        self._node_by_request_id = {
            reply.metadata.reply_to_message_id: node for node, reply in replies.items()
        }
        self._undelivered = post.refused
        answered = {str(node) for node, reply in replies.items() if not reply.has_error()}
        self._possibly_failed = recipients - answered
        new_arrays, metrics = self.aggregate_train(server_round, list(replies.values()))
        if self._awaits_aggregation:
            raise InputError("aggregate_train must call super().aggregate_train, or use FedAvg")
        if self.driver.running is not coordinator:
            # The first replies have made the run start again, and so does the round.
            return self._train_round(server_round, self._model_for_flower(), config, grid, post)
        if new_arrays is not None:
            arrays = new_arrays
        self._adopt_edits(arrays)
        return arrays, metrics or MetricRecord()

    def _exchange_outside_rounds(
        self, post: GridExchange, config: ConfigRecord, instructions: dict[str, NodeInstruction]
    ) -> MetricsByNode:
        """Send the nodes their instructions, and return the entries of each reply for us."""
        replies = post.exchange(self._training_messages(instructions, config))
        return {
            str(node): message_records.config_in(reply.content)
            for node, reply in replies.items()
            if not reply.has_error()
        }

    def _as_record(self, arrays: list[Array]) -> ArrayRecord:
        """Return a list of all the model's arrays as an ArrayRecord with the model's names."""
        named = zip(self.driver.model.names, arrays, strict=True)
        return ArrayRecord({name: FlowerArray(array) for name, array in named})

    def _model_for_flower(self) -> ArrayRecord:
        """Return the present model as an `ArrayRecord` for Flower, and remember its bytes.

        They show later whether a subclass or wrapper of the strategy has edited the model.
        """
        record = self._as_record(self.driver.model_arrays())
        self.driver.remember_tensors([array.data for array in record.values()])
        return record

    def _adopt_edits(self, arrays: ArrayRecord) -> None:
        """Continue the run from `arrays`, if they are not the model that this strategy returned.

        A subclass or wrapper of the strategy may edit the model between rounds, as by clipping it.
        """
        names = self.driver.model.names
        if set(names) != set(arrays):
            names = list(arrays)
        ordered = [arrays[name] for name in names]
        self.driver.adopt_edits(
            [array.data for array in ordered], lambda: [array.numpy() for array in ordered]
        )

    def _message_content(
        self,
        node: int,
        call: str,
        arrays: ArrayRecord,
        config: ConfigRecord,
        request_config: dict[str, Any],
    ) -> RecordDict:
        """Return the content of a Flower message that asks a node to "fit" or "evaluate" (`call`).

        It has the model, the user's `config`, and this package's own entries, `request_config`. An
        `@app.train()` function and a `NumPyClient` expect these under different keys. Until a
        node's first reply shows which of the two it runs, it is sent both forms.
        """
        records: dict[str, Any] = {}
        is_numpy_client = self._is_numpy_client.get(node)
        if is_numpy_client is not True:
            records[self.arrayrecord_key] = arrays
            records[self.configrecord_key] = config
            if request_config:
                records[message_records.SADMM_RECORD] = ConfigRecord(request_config)
        if is_numpy_client is not False:
            merged = dict(config)
            if "proximal-mu" in config:
                merged["proximal_mu"] = config["proximal-mu"]  # The older API spells it so.
            merged |= request_config
            records |= message_records.numpy_client_records(call, arrays.values(), merged)
        return RecordDict(records)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Choose the nodes for a round, and return the request for each. `start` calls this.

        A subclass that overrides this must call it, and may drop messages but not add any.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        arrays : ArrayRecord
            The present model.
        config : ConfigRecord
            The config for the nodes, to which "server-round" and "proximal-mu" are added.
        grid : Grid
            The connection to the nodes.

        Returns
        -------
        iterable of Message
            A message for each chosen node. After the run's end there are none.
        """
        driver = self.driver
        refuse_privacy_wrappers()
        if driver.coordinator is None:  # A strategy that wraps this one runs the loop.
            driver.begin(InitialModel(arrays.to_numpy_ndarrays(), list(arrays)), None)
        self._adopt_edits(arrays)
        if driver.running.done or not self.fraction_train:
            return []
        nodes = driver.choose_nodes(
            lambda: [str(node) for node in grid.get_node_ids()],
            max(self.min_available_nodes, self.min_train_nodes),
            lambda count: max(int(count * self.fraction_train), self.min_train_nodes, 1),
        )
        config["server-round"] = server_round
        messages = self._training_messages(driver.instructions(nodes), config)
        self._awaits_aggregation = bool(messages)
        self._possibly_failed = set(nodes)
        return messages

    def _training_messages(
        self, instructions: dict[str, NodeInstruction], config: ConfigRecord
    ) -> list[Message]:
        """Return a message for each node, with its instruction and the user's `config`."""
        config["proximal-mu"] = float(self.proximal_mu)
        record_by_id: dict[int, ArrayRecord] = {}
        messages = []
        for node, instruction in instructions.items():
            if id(instruction.arrays) not in record_by_id:
                as_record = self._as_record if instruction.is_model else ArrayRecord
                record_by_id[id(instruction.arrays)] = as_record(instruction.arrays)
            record = record_by_id[id(instruction.arrays)]
            # As under FedAvg, all nodes share the config unless one needs other values.
            node_config = config
            if instruction.shift_config or instruction.proximal_mu != config["proximal-mu"]:
                node_config = ConfigRecord(
                    {**config, **instruction.shift_config, "proximal-mu": instruction.proximal_mu}
                )
            content = self._message_content(
                int(node), message_records.FIT, record, node_config, instruction.request_config
            )
            messages.append(Message(content, int(node), MessageType.TRAIN))
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Take the server's step with the nodes' replies. `start` calls this after each round.

        A subclass that overrides this must call it.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        replies : iterable of Message
            The nodes' replies, including those that carry an error.

        Returns
        -------
        arrays : ArrayRecord or None
            The new model, or None if the run had already ended.
        metrics : MetricRecord or None
            The round's figures, such as "objective", and the clients' merged training metrics.
        """
        driver = self.driver
        coordinator = driver.running
        replies = list(replies)
        self._awaits_aggregation = False
        if coordinator.done:
            return None, None
        answers = [reply for reply in replies if not reply.has_error()]
        configs = {
            str(answer.metadata.src_node_id): message_records.config_in(answer.content)
            for answer in answers
        }
        if driver.adapt_to_first_replies(configs):
            return self._model_for_flower(), MetricRecord()
        decoded: dict[str, Reply] = {}
        contents: dict[str, RecordDict] = {}
        for answer in answers:
            node = str(answer.metadata.src_node_id)
            decoded[node], contents[node] = self._read_reply(answer)
        left_out = set(coordinator.asked) - decoded.keys() - self._possibly_failed
        record = coordinator.receive(
            list(decoded.items()), self._describe_failures(replies), left_out=left_out
        )
        driver.after_round(configs)
        metrics = driver.round_metrics(record, with_zeros=self._has_only_plain_sadmm_clients)
        log(logging.INFO, "[ROUND %d] %s", server_round, _describe_round(record))
        metrics |= self._aggregate_clients_metrics([contents[n] for n in coordinator.accepted])
        return self._model_for_flower(), MetricRecord(metrics)

    def _aggregate_clients_metrics(self, contents: list[RecordDict]) -> Mapping[str, Any]:
        """Merge the clients' training metrics with `train_metrics_aggr_fn`, and log the result.

        The result is empty unless all replies have the same metrics, with the number of examples
        among them, so that differing metrics do not end the run.
        """
        key_sets = {frozenset(message_records.metrics_in(content)) for content in contents}
        if len(key_sets) != 1 or self.weighted_by_key not in key_sets.pop():
            return {}
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        _log_metrics("Clients' training", metrics)
        return metrics

    @property
    def _has_only_plain_sadmm_clients(self) -> bool:
        """This is true if every node has a `client_fn` that returns a `SADMMClient`.

        Such nodes report their loss as they train, so by default they are not asked to evaluate. It
        is false for an `@app.train()` function, even one that calls `SADMMClient.handle`, since
        such a project may have metrics and an evaluation of its own.
        """
        return self.driver.running.all_native and all(self._is_numpy_client.values())

    def _describe_failures(self, replies: list[Message]) -> list[str]:
        """Return "site: cause" for each reply with an error, and for each undelivered request."""
        failures = []
        for reply in replies:
            if reply.has_error():
                # The SuperLink answers in its own name for a node that is gone.
                request_id = reply.metadata.reply_to_message_id
                node = self._node_by_request_id.get(request_id, reply.metadata.src_node_id)
                failures.append((node, reply.error.reason))
        failures.extend(self._undelivered.items())
        return [f"{self.driver.running.label(str(node))}: {cause}" for node, cause in failures]

    def _read_reply(self, message: Message) -> tuple[Reply, RecordDict]:
        """Decode a node's training reply, which becomes a `Refusal` if it is malformed.

        The second result is the reply's content in the form that `train_metrics_aggr_fn` takes.
        """
        model = self.driver.model
        content = message.content
        try:
            output = message_records.from_numpy_client(message_records.FIT, content)
            self._is_numpy_client[message.metadata.src_node_id] = output is not None
            if output is not None:
                content = output.as_records(self.weighted_by_key)
            else:
                output = message_records.from_train_function(
                    content, model.names, model.layout.names
                )
                if output.rows is None:
                    output.rows = self._number_of_examples(message)
        except (KeyError, ValueError) as error:
            return Refusal.because(str(error)), content
        node = str(message.metadata.src_node_id)
        return self.driver.read_reply(node, output.tensors, output.rows, output.metrics), content

    def _number_of_examples(self, message: Message) -> float:
        """Return the number of examples that a node's reply gives in its metric `weighted_by_key`.

        If it gives none, raise `InconsistentMessageReplies`, as FedAvg does.
        """
        count = message_records.metrics_in(message.content).get(self.weighted_by_key)
        if not isinstance(count, int | float):
            site = self.driver.running.label(str(message.metadata.src_node_id))
            raise InconsistentMessageReplies(
                f"The reply of {site} has no number under the key `{self.weighted_by_key}` in its "
                "MetricRecord, so it cannot be weighed. Report it, or set weighted_by_key."
            )
        return count

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Choose the nodes that evaluate the model after a round. `start` calls this.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        arrays : ArrayRecord
            The model to evaluate.
        config : ConfigRecord
            The config for the nodes, to which "server-round" is added.
        grid : Grid
            The connection to the nodes.

        Returns
        -------
        iterable of Message
            A message for each chosen node. See `fraction_evaluate` for when there are none.
        """
        if not self.fraction_evaluate or self.driver.setup.variables is not None:
            return []  # With named variables, no site has the whole model.
        if self._cannot_evaluate and not self._wants_evaluation:
            return []
        # A `SADMMClient` sends its loss with its training reply, which saves this second exchange.
        if self._has_only_plain_sadmm_clients and not self._wants_evaluation:
            return []
        online = [str(node) for node in grid.get_node_ids()]
        count = max(int(len(online) * self.fraction_evaluate), self.min_evaluate_nodes)
        config["server-round"] = server_round
        if self.driver.evaluates_in_half_precision:
            halved = self.driver.model.as_sent(arrays.to_numpy_ndarrays())
            arrays = ArrayRecord(dict(zip(arrays, map(FlowerArray, halved), strict=True)))
        messages = []
        for node in map(int, self.driver.sample(online, count)):
            content = self._message_content(node, message_records.EVALUATE, arrays, config, {})
            messages.append(Message(content, node, MessageType.EVALUATE))
        return messages

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Merge the nodes' evaluations with `evaluate_metrics_aggr_fn`. `start` calls this.

        Parameters
        ----------
        server_round : int
            The round's number, from 1.
        replies : iterable of Message
            The nodes' replies. One that carries an error is logged and left out.

        Returns
        -------
        MetricRecord or None
            The merged metrics, or None if no node could evaluate.
        """
        contents, causes = [], []
        for message in replies:
            try:
                contents.append(self._read_evaluation(message))
            except (KeyError, ValueError) as error:
                causes.append(str(error))
                log(logging.WARNING, "A site could not evaluate: %s", printable(str(error), 300))
        if not contents:
            # `SADMMClient`s need no evaluation, so a project of theirs may well have none.
            will_last = bool(causes) and all(map(_LASTING_CAUSE.search, causes))
            self._cannot_evaluate = will_last and self.driver.running.all_native
            return None
        scores = self.evaluate_metrics_aggr_fn(contents, self.weighted_by_key)
        self.driver.running.note_scores("clients'", scores)
        return scores

    def _read_evaluation(self, message: Message) -> RecordDict:
        """Return a node's evaluation in the form that `evaluate_metrics_aggr_fn` takes.

        Raise a `ValueError` if the node reports an error instead.
        """
        if message.has_error():
            raise ValueError(message.error.reason)
        output = message_records.from_numpy_client(message_records.EVALUATE, message.content)
        if output is not None:
            return output.as_records(self.weighted_by_key)
        self._number_of_examples(message)  # This raises if the reply cannot be weighed.
        return message.content


def _as_key(name: str, value: Any) -> str:
    """Return the argument called `name` as plain text, or raise an `InputError`."""
    key = plain(value)
    if not isinstance(key, str):
        raise InputError(f"{name} must be text, not {value!r}")
    return key


def _log_metrics(title: str, metrics: MetricRecord) -> None:
    """Write the metrics, if there are any, to Flower's log as one line with a title."""
    if metrics:
        log(logging.INFO, "\t└──> %s: %s", title, printable(str(metrics)))


def _describe_round(record: Mapping[str, Any]) -> str:
    """Return a line for the log with a round's number of replies, objective and residuals."""
    shown = ("objective", "primal_residual", "dual_residual")
    parts = [f"{key} {record[key]:.6g}" for key in shown if record[key] is not None]
    return ", ".join([f"{record['replies']} replies", *parts])
