"""Watches a user's torch training loop: its batch size, its last layer, and its mistakes.

The watchers put hooks on the model, and list them in `hooks` for the optimiser to remove.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.hooks import RemovableHandle

from sadmm_flwr.common.errors import InputError

_SUM_REDUCTION = 2  # This is torch's code for reduction="sum".


class BatchSize:
    """Finds out how many examples each batch has, through hooks on the model's forward pass.

    The optimiser never sees the batch, so this reads the size of the tensor that the model is
    given.
    """

    def __init__(self, model: nn.Module) -> None:
        self._rows: int | None = None
        self._entry: nn.Module | None = None
        # A loop may call a part of the model, or a method of it. So all modules are watched until
        # it is known which one is called first.
        self._hooks = {
            module: module.register_forward_pre_hook(self._before_forward, with_kwargs=True)
            for module in model.modules()
            if not isinstance(module, torch.jit.ScriptModule)
        }

    def _before_forward(self, module: nn.Module, args: Any, kwargs: Any) -> None:
        if self._rows is None and torch.is_grad_enabled():
            self._rows, self._entry = _rows_in((args, kwargs), module), module

    def take(self) -> int:
        """Return the number of examples in the current batch, and get ready for the next batch.

        It is 1 if the model was given no tensor. Once it is known which module the training loop
        calls first, the hooks on the others are removed.
        """
        if len(self._hooks) > 1 and self._entry is not None:
            for module in self._hooks.keys() - {self._entry}:
                self._hooks.pop(module).remove()
        rows, self._rows = self._rows, None
        return rows or 1

    @property
    def hooks(self) -> list[RemovableHandle]:
        """These are the hooks by which the batch sizes are read from the model's inputs."""
        return list(self._hooks.values())


class LastLayer:
    """Finds out which of the `layers` runs last, and whether its outputs are the model's own.

    The order in which a model defines its layers need not be that in which it runs them. An entry
    of `layers` that is None is skipped.
    """

    def __init__(self, model: nn.Module, layers: Sequence[nn.Module | None]) -> None:
        self.index: int | None = None
        self.gives_outputs = True  # This stands if the loop calls only parts of the model.
        self._outputs: Tensor | None = None  # These are that layer's, or what they are a view of.
        self._version = 0  # This is torch's count of the changes to them in place.
        self.hooks = [
            layer.register_forward_hook(partial(self._after_layer, index))
            for index, layer in enumerate(layers)
            if layer is not None
        ]
        if not isinstance(model, torch.jit.ScriptModule):
            self.hooks.append(model.register_forward_hook(self._after_model))

    def _after_layer(self, index: int, layer: nn.Module, args: Any, outputs: Tensor) -> None:
        self.index = index
        self._outputs = _viewed_by(outputs)
        self._version = outputs._version

    def _after_model(self, model: nn.Module, args: Any, outputs: Any) -> None:
        # A model that returns only its loss says nothing about its predictions.
        if predictions := [tensor for tensor in _tensors_in(outputs) if tensor.ndim]:
            self.gives_outputs = any(
                _viewed_by(each) is self._outputs and each._version == self._version
                for each in predictions
            )


def _viewed_by(tensor: Tensor) -> Tensor:
    """Return the tensor of which this one is a view, or else this one."""
    return tensor if tensor._base is None else tensor._base


def _tensors_in(values: Any) -> Iterator[Tensor]:
    """Yield the tensors among values that may be nested in dictionaries, lists and tuples."""
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, Mapping | list | tuple):
        for item in values.values() if isinstance(values, Mapping) else values:
            yield from _tensors_in(item)


def _rows_in(inputs: Any, module: nn.Module) -> int | None:
    """Return the batch size of the first tensor among nested inputs, or None if there is none."""
    if isinstance(inputs, PackedSequence):
        return int(inputs.batch_sizes[0])
    if isinstance(inputs, Tensor):
        is_time_first = inputs.ndim == 3 and getattr(module, "batch_first", True) is False
        return inputs.shape[int(is_time_first)] if inputs.ndim else None
    if isinstance(inputs, Mapping):
        inputs = list(inputs.values())
    if isinstance(inputs, list | tuple):
        return next(filter(None, (_rows_in(item, module) for item in inputs)), None)
    return None


def is_sum(loss: Tensor) -> bool:
    """Guess whether a loss is the sum over a batch and not its mean, from its autograd graph.

    The last operation decides, after any negation or addition of further terms has been skipped.
    """
    node: Any = loss.grad_fn
    while node is not None and node.name().startswith(("AddBackward", "NegBackward")):
        node = node.next_functions[0][0]
    if node is None:
        return False
    reduction = getattr(node, "_saved_reduction", None)
    return bool(node.name().startswith("SumBackward") or reduction == _SUM_REDUCTION)


class LoopChecks:
    """Notices a missing `backward()` or `zero_grad()`, or a second optimiser, in a user's loop.

    It goes by the counter that torch raises whenever a tensor is changed in place. A fused
    optimiser leaves that alone, so the values are compared too, though only once. Until the first
    step, it also counts how often the loop calls `backward()`.
    """

    def __init__(self, model: nn.Module) -> None:
        # An embedding with `max_norm` changes its own weights as it runs.
        renormed = {m.weight for m in model.modules() if getattr(m, "max_norm", None) is not None}
        self._trained = [p for p in model.parameters() if p.requires_grad]
        self._watched = [p for p in self._trained if p not in renormed]
        self._changes: int | None = None
        self._last_gradient: tuple[Tensor, int] | None = None
        self._values_after_first_step: list[Tensor] = []
        self._backward_passes = Counter[int]()  # It counts them by the id of each parameter.
        self.hooks = [
            parameter.register_post_accumulate_grad_hook(self._after_backward)
            for parameter in self._trained
        ]

    def _after_backward(self, parameter: Tensor) -> None:
        self._backward_passes[id(parameter)] += 1

    def note_zero_grad(self) -> None:
        """Forget the calls of `backward()` so far, since their gradients have been cleared."""
        self._backward_passes.clear()

    @property
    def accumulates(self) -> bool:
        """This is true if the loop has called `backward()` more than once before its first step."""
        return max(self._backward_passes.values(), default=0) > 1

    def _first_gradient(self) -> Tensor | None:
        return next((p.grad for p in self._trained if p.grad is not None), None)

    def require_fresh_gradient(self) -> None:
        """Raise an `InputError` if the user's loop has skipped `zero_grad()` or `backward()`."""
        gradient, changes = self._first_gradient(), None
        if self._last_gradient is not None and gradient is self._last_gradient[0]:
            changes = self._last_gradient[0]._version - self._last_gradient[1]
        if gradient is None or changes == 0:
            raise InputError("there is no new gradient; call loss.backward() before step(loss)")
        if changes == 1:
            raise InputError(
                "the gradient still holds the last batch's; call zero_grad() and then "
                "loss.backward() before each step(loss)"
            )

    def require_untouched_parameters(self) -> None:
        """Raise an `InputError` if the model's parameters have changed since the optimiser's step.

        That usually means that the user's training loop still calls a second optimiser.
        """
        is_same = partial(torch.allclose, rtol=0.0, atol=0.0, equal_nan=True)
        has_other_values = not all(map(is_same, self._values_after_first_step, self._watched))
        self._values_after_first_step = []
        if has_other_values or self._changes not in (None, sum(p._version for p in self._watched)):
            raise InputError(
                "something else has changed the model's parameters; SiteOptimizer takes the place "
                "of the other optimiser and its scheduler, and cannot keep a clamp or a mask, so "
                "remove those"
            )

    def note_step(self) -> None:
        """After a step, remember torch's counts of changes to the parameters and to one gradient.

        The next step compares with them, to notice a second optimiser or a stale gradient.
        """
        if self._changes is None:
            self._values_after_first_step = [p.detach().clone() for p in self._watched]
            for hook in self.hooks:
                hook.remove()
        self._changes = sum(p._version for p in self._watched)
        gradient = self._first_gradient()
        self._last_gradient = None if gradient is None else (gradient, gradient._version)
