"""Fails, and says where to look, if Flower moves what `flower/message_records.py` relies on."""

import numpy as np
import pytest
from flwr.app import Context, Message, Metadata, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp

from sadmm_flwr.flower import message_records
from sadmm_flwr.flower.npy import read_array

MOVED = "Flower changed the records of a NumPyClient; update sadmm_flwr/flower/message_records.py"


class Echo(NumPyClient):
    def fit(self, parameters, config):
        return parameters, 7, dict(config)

    def evaluate(self, parameters, config):
        return 0.5, 7, dict(config)


@pytest.mark.parametrize("arrays", [[], [np.arange(3.0), np.ones((2, 2), "f").T]])
@pytest.mark.parametrize(
    ("call", "kind"), [(message_records.FIT, "train"), (message_records.EVALUATE, "evaluate")]
)
def test_the_records_of_a_numpy_client(call, kind, arrays):
    content = RecordDict(message_records.numpy_client_records(call, arrays, {"a": b"1"}))
    metadata = Metadata(1, "id", 1, 2, "", "", 1e10, 60.0, kind)
    try:
        app = ClientApp(lambda context: Echo().to_client())
        reply = app(Message(content, metadata=metadata), Context(1, 2, {}, RecordDict(), {}))
        output = message_records.from_numpy_client(call, reply.content)
    except KeyError as error:
        pytest.fail(f"{MOVED} ({error})")
    assert output is not None, MOVED
    assert (output.rows, output.metrics["a"]) == (7, b"1"), MOVED
    if call == message_records.EVALUATE:
        assert output.metrics["loss"] == 0.5, MOVED
        return
    for tensor, array in zip(output.tensors, arrays, strict=True):
        np.testing.assert_array_equal(read_array(tensor, array.shape), array, MOVED)
