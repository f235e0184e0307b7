"""Writes and reads the records in Flower's messages, for `NumPyClient`s and `@app.train()`.

A `NumPyClient` needs records under keys that Flower does not document. If those keys change,
tests/flower/test_record_keys.py fails. An `@app.train()` function uses keys of the user's choice.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flwr.app import Array as FlowerArray
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.flower import wire

# These are the two methods of a `NumPyClient` that a message can call.
FIT = "fit"
EVALUATE = "evaluate"
SADMM_RECORD = "sadmm"  # Only the strategy and a `SADMMClient` read the ConfigRecord of this name.
# In that record a site gives its number of rows, since it does not know the `weighted_by_key`.
ROWS_KEY = wire.PREFIX + "rows"
EXAMPLES_KEY = "num-examples"  # This is Flower's usual name for that number among the metrics.
_NO_ARRAYS = "_empty"  # Flower sends an array of this name in place of an empty list.


@dataclass
class ClientOutput:
    """Holds what a client returned: its serialised arrays, number of examples and metrics."""

    tensors: list[bytes]
    rows: Any  # This has not been checked, so it may not be a number.
    metrics: dict[str, Any]

    def as_records(self, weighted_by_key: str) -> RecordDict:
        """Return the client's numeric metrics as records that Flower can average over clients.

        Its number of examples is added as the weight, under `weighted_by_key`. The entries that
        belong to this package's own protocol are left out.
        """
        numbers = {
            key: value
            for key, value in self.metrics.items()
            if type(value) in (int, float) and not key.startswith(wire.PREFIX)
        }
        return RecordDict({"metrics": MetricRecord(numbers | {weighted_by_key: self.rows})})


def numpy_client_records(
    call: str, arrays: Iterable[Array | FlowerArray], config: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the records of a message that makes a `NumPyClient` run the method named `call`.

    Lists are left out of the config, because such a client can be sent only scalars.
    """
    scalars = {key: value for key, value in config.items() if not isinstance(value, list)}
    packed = (array if isinstance(array, FlowerArray) else FlowerArray(array) for array in arrays)
    record = ArrayRecord({str(index): array for index, array in enumerate(packed)})
    return {f"{call}ins.parameters": record, f"{call}ins.config": ConfigRecord(scalars)}


def from_numpy_client(call: str, content: RecordDict) -> ClientOutput | None:
    """Return what a `NumPyClient`'s method named `call` returned, from the content of its reply.

    The result is None for another kind of client. Raise a `ValueError` if the client reports that
    the call failed.
    """
    if f"{call}res.status" not in content:
        return None
    status = content.config_records[f"{call}res.status"]
    if status["code"]:
        raise ValueError(str(status["message"]))
    metrics: dict[str, Any] = dict(content.config_records[f"{call}res.metrics"])
    rows = content.metric_records[f"{call}res.num_examples"]["num_examples"]
    if call == EVALUATE:
        return ClientOutput([], rows, dict(content.metric_records["evaluateres.loss"]) | metrics)
    arrays = content.array_records["fitres.parameters"]
    tensors = [array.data for name, array in arrays.items() if name != _NO_ARRAYS]
    return ClientOutput(tensors, rows, metrics)


def from_train_function(
    content: RecordDict, all_names: Sequence[str], trained_names: Sequence[str]
) -> ClientOutput:
    """Extract the arrays and metrics from the reply of a Flower `@app.train()` function.

    The reply may hold all of the model's arrays (`all_names`) or only the trained ones
    (`trained_names`), and they are returned in the model's order. Raise a `ValueError` if it holds
    others. The number of examples is None unless a `SADMMClient` made the reply.
    """
    if len(content.array_records) != 1:
        raise ValueError("it must hold exactly one ArrayRecord")
    (arrays,) = content.array_records.values()
    names = all_names if len(arrays) == len(all_names) else trained_names
    if all(map(str.isdigit, arrays)):
        names = list(arrays)  # A list of arrays comes back numbered, whatever names it was sent.
    if sorted(names) != sorted(arrays):
        raise ValueError("its arrays have other names than the model's")
    values = metrics_in(content) | config_in(content)
    return ClientOutput([arrays[name].data for name in names], values.get(ROWS_KEY), values)


def training_reply(
    message: Message,
    arrays: Iterable[tuple[str, Array]],
    rows: int,
    entries: Mapping[str, Any],
    own_metrics: Mapping[str, Any],
) -> Message:
    """Return what an `@app.train()` function answers to `message`, for `from_train_function`.

    `arrays` are pairs of a name and an array, and `rows` is the site's number of examples. Only the
    strategy reads `entries`, while the user's `own_metrics` are aggregated as under FedAvg.
    """
    records: dict[str, Any] = {
        "arrays": ArrayRecord({name: FlowerArray(array) for name, array in arrays}),
        "metrics": MetricRecord({**own_metrics, EXAMPLES_KEY: rows}),
    }
    if entries:
        records[SADMM_RECORD] = ConfigRecord({**entries, ROWS_KEY: rows})
    return Message(RecordDict(records), reply_to=message)


def config_in(content: RecordDict) -> dict[str, Any]:
    """Return the entries of all the ConfigRecords in a message, as one dictionary."""
    return {
        key: value for record in content.config_records.values() for key, value in record.items()
    }


def metrics_in(content: RecordDict) -> dict[str, Any]:
    """Return the entries of all the MetricRecords in a message, as one dictionary."""
    return {
        key: value for record in content.metric_records.values() for key, value in record.items()
    }


def set_site_name(content: RecordDict, site: str) -> None:
    """Write the name `site` into a `NumPyClient`'s fit reply, over any name that it gave itself.

    A server that knows who sent the reply uses this, so that no site can pose as another.
    """
    if "fitres.metrics" in content.config_records:
        content.config_records["fitres.metrics"][wire.SITE] = site
