"""This module replays one training message in a fresh process, as a SuperNode would."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from flwr.app import Context, RecordDict
from flwr.client import NumPyClient
from flwr.common import ndarrays_to_parameters

from sadmm_flwr import table_client
from sadmm_flwr.federation.coordinator import simulated
from sadmm_flwr.studies.fit import job
from sadmm_flwr.studies.fit.options import FitOptions

# Each of these is Python code that defines `client_fn`: for a table, or for a client that is idle.
TABLES = "from clients.tables import client_fn\n"
IDLE = """
from flwr.client import NumPyClient
class Idle(NumPyClient):
    def fit(self, parameters, config):
        return parameters, 1, {}
def client_fn(context):
    return Idle().to_client()
"""
_REPLAY = """
import ast
from flwr.app import Array, ArrayRecord, Context, RecordDict
from flwr.common import FitIns, Parameters
node, state, tensors, config = ast.literal_eval(open({path!r}).read())
records = {{
    key: ArrayRecord({{name: Array(*array) for name, array in record.items()}})
    for key, record in state.items()
}}
client = client_fn(Context(1, 1, node, RecordDict(records), {{}}))
reply = client.fit(FitIns(Parameters(tensors, "numpy.ndarray"), config))"""


def record_round(table: Path, scratch: Path) -> str:
    """Train on `table` for a while, and return the code that answers the next message."""
    node: dict[str, Any] = {"data": str(table), "cache-dir": str(scratch)}
    context = Context(1, 1, node, RecordDict(), {})
    path = scratch / "message.txt"

    class Recorder(NumPyClient):
        """This client writes each message and its own state to a file, and then answers."""

        def fit(self, parameters: Any, config: Any) -> Any:
            state = {
                key: {name: (a.dtype, a.shape, a.stype, a.data) for name, a in record.items()}
                for key, record in context.state.array_records.items()
            }
            path.write_text(repr((node, state, ndarrays_to_parameters(parameters).tensors, config)))
            return table_client(context).fit(parameters, config)

    def stop(record: dict[str, Any]) -> None:
        if record["round"] == 6:
            raise _Recorded

    with suppress(_Recorded):  # The run must not reach its end, where the site clears its cache.
        options = FitOptions("-1", hidden="5")
        simulated.run(lambda sites: job.fit(sites, options, stop), [Recorder()])
    return _REPLAY.format(path=str(path))


class _Recorded(Exception):
    """The training has gone far enough for its last message to be a typical one."""
