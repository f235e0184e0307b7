"""Runs a copy of a user's torch model while recording which of torch's functions it calls.

`from_torch` rebuilds the model from those calls. The original stays untouched.
"""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.torch.recorder import CallRecorder, RecordedCall

_DROPOUT_NOTE = "dropout is off, as in evaluation, so regularise with the strategy's l2"
_BATCH_NORM_NOTE = "the frozen BatchNorm layers use their running statistics, as in evaluation"


class ModelCopy:
    """Holds a copy of a torch model, and runs it with its loss while recording torch's calls.

    Attributes
    ----------
    model
        The copy. It is on the CPU, and its frozen modules are in evaluation mode.
    notes
        Sentences for the user on how the converted problem differs from training in torch.
    """

    def __init__(self, model: nn.Module, loss: Callable[[Any, Tensor], Tensor]) -> None:
        self.model = _deep_copy(model)
        self.notes: set[str] = set()
        self._loss = loss
        for module in self.model.modules():
            if module.training and _is_frozen(module):
                self._switch_to_evaluation(module)
        # Frozen layers keep their precision, so the inputs must have it too.
        frozen_dtypes = (
            parameter.dtype
            for parameter in self.model.parameters()
            if parameter.is_floating_point() and not parameter.requires_grad
        )
        self._input_dtype = next(frozen_dtypes, None)

    def _switch_to_evaluation(self, frozen: nn.Module) -> None:
        """Put a module whose parameters are not trained into evaluation mode.

        If that changes what its BatchNorm or dropout does, add a warning for the user to `notes`.
        """
        for module in frozen.modules():
            if module.training and getattr(module, "running_mean", None) is not None:
                self.notes.add(_BATCH_NORM_NOTE)
            dropout_rate = getattr(module, "dropout", None)  # LSTM and attention layers have one.
            if isinstance(dropout_rate, float) and dropout_rate:
                self.notes.add(_DROPOUT_NOTE)
        frozen.eval()

    def run(self, inputs: Tensor, targets: Tensor) -> tuple[Tensor, list[RecordedCall]]:
        """Run the model and its loss on one batch, and return the summed loss and torch's calls.

        The calls are those that lead from the first trained layer to the loss. Dropout is skipped,
        with a warning in `notes`. A failure in the user's code raises an `InputError`.
        """
        inputs = inputs.clone()  # A forward may change its input in place.
        if inputs.is_floating_point():
            if inputs.ndim == 1:
                inputs = inputs[:, None]
            inputs = inputs.to(dtype=self._input_dtype)
        recorder = CallRecorder(self.model, len(inputs))
        try:
            with recorder:
                loss = self._loss(self.model(inputs), targets)
        except InputError:
            raise
        except Exception as error:  # The user's code may raise anything.
            raise InputError(f"the model or its loss fails on these data: {error!r}") from error
        if recorder.saw_dropout:
            self.notes.add(_DROPOUT_NOTE)
        return loss, recorder.calls_to(loss)


def _is_frozen(module: nn.Module) -> bool:
    """Return whether a module has parameters, and none of them requires a gradient."""
    parameters = list(module.parameters())
    return bool(parameters) and not any(parameter.requires_grad for parameter in parameters)


def _deep_copy(model: nn.Module) -> nn.Module:
    """Return a deep copy of the model on the CPU, or raise an `InputError` if none can be made."""
    # Torch cannot deep-copy a computed tensor, such as an activation that a forward has stored.
    # So deepcopy is told that those have been copied already.
    attributes = (value for module in model.modules() for value in vars(module).values())
    already_copied = {
        id(value): value.detach().clone()
        for value in attributes
        if isinstance(value, Tensor) and not value.is_leaf
    }
    try:
        return copy.deepcopy(model, already_copied).cpu()
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"from_torch needs a model that copy.deepcopy can copy: {error}"
        ) from error
