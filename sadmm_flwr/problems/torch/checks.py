"""Checks that `from_torch` can rebuild a torch model, and that loss and gradient match torch's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sadmm_flwr.common.arrays import Array, flatten, norm, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.torch.batches import TensorBatch
from sadmm_flwr.problems.torch.converted import TorchProblem
from sadmm_flwr.problems.torch.losses import TrainingArrays, training_arrays
from sadmm_flwr.problems.torch.model_copy import ModelCopy
from sadmm_flwr.problems.torch.refusals import USE_SITE_OPTIMIZER, cannot_convert
from sadmm_flwr.problems.torch.tensors import as_array

# The loss and its gradient are compared with torch's on at most this many rows.
_MOST_COMPARED_ROWS = 128
# They are compared at these multiples of a random vector. The large ones saturate the activations.
_TRIAL_SCALES = (0.2, 3.0, -3.0)
# They must agree within these tolerances. The absolute one is for a site with one class, whose loss
# can be so small that only rounding errors are left of it.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-8
# Beyond this logit, torch's Sigmoid followed by BCELoss loses digits that the comparison needs.
_LARGEST_LOGIT = 15.0


def require_convertible_model(model: Any, loss: Any) -> None:
    """Raise an `InputError` if `from_torch` cannot even begin to convert this model and loss.

    The model must be a torch module that is not TorchScript, has no uninitialised lazy layers, and
    has only tensors in its `state_dict`. The loss must be callable, and not a class.
    """
    if not isinstance(model, nn.Module) or not callable(loss) or isinstance(loss, type):
        raise InputError("from_torch takes a model and a loss, such as nn.CrossEntropyLoss()")
    if isinstance(model, torch.jit.ScriptModule):
        raise InputError("cannot see into TorchScript: pass the module as it was before torch.jit")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise InputError("the model has lazy layers without weights; run it once on a batch first")
    if not all(isinstance(value, Tensor) for value in model.state_dict().values()):
        raise InputError("the model's state_dict must hold only tensors, and no extra state")


def require_no_ties_or_hooks(model: nn.Module, trained_names: list[str]) -> None:
    """Raise an `InputError` if two trained parameters share memory, or one has a gradient hook.

    The converted model computes its gradients without torch, and could reproduce neither.
    """
    state = model.state_dict(keep_vars=True)
    addresses = set()
    for name in trained_names:
        if state[name].data_ptr() in addresses:
            raise cannot_convert(f"the shared (tied) parameter {name}")
        if getattr(state[name], "_backward_hooks", None):
            raise cannot_convert(f"the hooked parameter {name}")
        addresses.add(state[name].data_ptr())


def require_independent_rows(
    model_copy: ModelCopy, first_batch: TensorBatch, arrays: TrainingArrays
) -> None:
    """Raise an `InputError` if a sample's features or targets depend on its batch or on chance.

    The output of the untrained first layers is computed only once and stored in `arrays`, so it
    must be repeatable. Each half of the first batch is run alone, and must give the same rows
    again.
    """
    for half in np.array_split(np.arange(len(first_batch.inputs)), 2):
        if not len(half):
            continue
        _, calls = model_copy.run(first_batch.inputs[half], first_batch.targets[half])
        half_arrays = training_arrays(calls, len(half))
        for in_batch, alone in zip(vars(arrays).values(), vars(half_arrays).values(), strict=True):
            if in_batch is not None and _differ_beyond_rounding(in_batch[half], alone):
                raise InputError(
                    "the frozen layers or the loss are random, or depend on the other rows of a "
                    f"batch: call model.eval(), or {USE_SITE_OPTIMIZER}"
                )


def _differ_beyond_rounding(first: Array, second: Array) -> bool:
    """Return whether two computations of the same matrix differ by more than rounding explains.

    The limits are 0.1% of the whole matrix's norm, and 5% of any one column's. Columns are compared
    singly because a far larger column would hide a change in a small one.
    """
    differences = np.linalg.norm(first - second, axis=0)
    sizes = np.linalg.norm(second, axis=0)
    if norm(differences) > 1e-3 * norm(sizes):
        return True
    return any(differences > 0.05 * sizes + 1e-5 * norm(sizes))


def require_same_as_torch(
    model_copy: ModelCopy,
    first_batch: TensorBatch,
    trained: list[Tensor],
    build_problem: Callable[[TrainingArrays], TorchProblem],
) -> None:
    """Raise an `InputError` unless the converted loss and gradient equal those of torch's autograd.

    They are compared on part of the first batch, at small and at large random weights. Those
    weights overwrite `trained`, which are parameters of the model's copy.
    """
    rows = min(math.ceil(len(first_batch.inputs) / 2), _MOST_COMPARED_ROWS)
    inputs = first_batch.inputs[:rows]
    targets = first_batch.targets[:rows]
    _, calls = model_copy.run(inputs, targets)
    problem = build_problem(training_arrays(calls, rows))
    direction = np.random.default_rng(0).normal(size=problem.size)
    for scale in _TRIAL_SCALES:
        x = scale * direction
        if calls[-1].name == "binary_cross_entropy":
            while x.any() and np.abs(problem.outputs(x)).max() > _LARGEST_LOGIT:
                x /= 2
        for tensor, values in zip(trained, unflatten(x, problem.shapes), strict=True):
            # A forward may cast its data to a weight's dtype, so float32 must stay float32.
            dtype = torch.float32 if tensor.dtype == torch.float32 else torch.float64
            tensor.data = torch.tensor(values, dtype=dtype)
        x = flatten([as_array(tensor) for tensor in trained])
        loss, _ = model_copy.run(inputs, targets)
        gradients = torch.autograd.grad(loss, trained, materialize_grads=True)
        expected = flatten([loss.item(), *gradients])
        error = norm(flatten(problem.gradient(x)) - expected)
        if not error <= _RELATIVE_TOLERANCE * norm(expected) + _ABSOLUTE_TOLERANCE:  # NaN fails.
            raise InputError(
                "the converted model's loss or gradient differs from torch's, so something in it "
                f"(a hook, a subclass, a layer's option) cannot be converted: {USE_SITE_OPTIMIZER}"
            )
