"""Converts a torch model, its loss and a site's data into a `Problem`, the loss to be minimised.

Torch defines the model and loads the data. The derivatives then come from CasADi, and torch's
autograd serves only to check the conversion.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from sadmm_flwr.common.arrays import Shape, flatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.frozen import FrozenArrays
from sadmm_flwr.problems.torch import checks
from sadmm_flwr.problems.torch.batches import TensorBatch, checked_keys, read_batches
from sadmm_flwr.problems.torch.converted import (
    DirectTorchProblem,
    ReparametrizedTorchProblem,
    TorchProblem,
)
from sadmm_flwr.problems.torch.draws import fixed_random_seeds, random_state
from sadmm_flwr.problems.torch.layers import SymbolicLayers
from sadmm_flwr.problems.torch.losses import TrainingArrays, split_off_loss, training_arrays
from sadmm_flwr.problems.torch.model_copy import ModelCopy
from sadmm_flwr.problems.torch.recorder import RecordedCall, layer_parameters
from sadmm_flwr.problems.torch.refusals import cannot_convert
from sadmm_flwr.problems.torch.tensors import as_array, copy_to_numpy

_RANDOM_TRANSFORMS_NOTE = "the data's random transforms are drawn once, the same way in every round"


def from_torch(
    model: nn.Module,
    loss: Callable[[Any, Tensor], Tensor],
    data: Dataset[Any] | DataLoader[Any],
    *,
    keys: tuple[str | Sequence[str], str] | None = None,
) -> TorchProblem:
    """Convert a torch model, its loss and a site's data into a problem for `SADMMClient`.

    A copy of the model runs once over the data while torch's calls are recorded, so its `forward`
    may hold any Python. The converted loss and gradient are then checked against torch's.

    Parameters
    ----------
    model : torch.nn.Module
        The model, which is not changed. Its trained part must be a chain of Linear layers,
        BatchNorm in evaluation mode, reshapes, casts to float32, float64 or a device, and the
        activations ReLU, LeakyReLU, ELU, GELU, SiLU, Softplus, Tanh and Sigmoid. Any layers, such
        as convolutions, may come before that part if they are frozen with `requires_grad_(False)`.
    loss : callable
        A module or function of the outputs and the targets. It must end in `MSELoss`, `HuberLoss`,
        `SmoothL1Loss`, `CrossEntropyLoss`, `BCEWithLogitsLoss`, `NLLLoss` after LogSoftmax, or
        `BCELoss` after Sigmoid, or in their functional forms. It may use `weight`, `pos_weight`,
        `label_smoothing`, a positive `delta` or `beta`, and probabilities as targets. Whatever its
        `reduction` is, it is summed over the samples.
    data : torch.utils.data.Dataset or torch.utils.data.DataLoader
        The site's samples, each a (features, target) pair or a dictionary. A list of samples will
        do too. A loader may shuffle the rows, but must give each of them once.
    keys : (str or sequence of str, str), optional
        For dictionaries, the key or keys of the features, and the key of the target. By default
        the target is "label", "labels", "target" or "y", and all other entries are features.

    Returns
    -------
    Problem
        The site's summed loss. Its arrays are the trained ones of the model's `state_dict`, and it
        starts from their present values. `to_state_dict` loads a result back into the model.

    Raises
    ------
    InputError
        If the model, the loss or the data cannot be converted. The message names the layer and the
        nearest thing that works. Such a model can be trained in your own training loop, with
        `SiteOptimizer` as its optimiser.

    Warns
    -----
    UserWarning
        If the problem differs from training in torch: dropout is off, frozen BatchNorm layers use
        their running statistics, and random transforms of the data are drawn only once.

    Examples
    --------
    >>> model = nn.Sequential(nn.Linear(13, 8), nn.ReLU(), nn.Linear(8, 3))
    >>> problem = from_torch(model, nn.CrossEntropyLoss(), TensorDataset(features, labels))
    >>> client = SADMMClient(problem)
    """
    checks.require_convertible_model(model, loss)
    sample_keys = checked_keys(keys)
    with fixed_random_seeds(), torch.inference_mode(False), torch.enable_grad():
        model_copy = ModelCopy(model, loss)
        problem = _convert(model, model_copy, read_batches(data, sample_keys))
    if model_copy.notes:
        warnings.warn(f"from_torch: {'; '.join(sorted(model_copy.notes))}", stacklevel=2)
    return problem


def _convert(
    model: nn.Module, model_copy: ModelCopy, batches: Iterator[TensorBatch]
) -> TorchProblem:
    """Return the torch model's loss on all `batches` as a `Problem` that needs torch no more.

    The model's copy is run, and the torch functions that it calls are rebuilt as dense layers. An
    `InputError` is raised if that is impossible, or if the loss or gradient differs from torch's.
    """
    arrays, first_batch, calls = _run_on_all_batches(model_copy, batches)
    layer_calls, loss = split_off_loss(calls)
    trained_by_name = _trained_parameters(model_copy.model, layer_calls)
    checks.require_no_ties_or_hooks(model, list(trained_by_name))
    trained = list(trained_by_name.values())
    layers = SymbolicLayers(layer_calls, trained, arrays.features.shape[1])
    shapes = [tuple(tensor.shape) for tensor in trained]
    build_problem = partial(_build_problem, layers, loss, shapes)

    problem = build_problem(arrays)
    problem.weights = flatten([as_array(tensor) for tensor in trained])
    # The frozen arrays come from the original, because a forward may have changed the copy's.
    problem.frozen = FrozenArrays(
        {
            index: copy_to_numpy(tensor)
            for index, (name, tensor) in enumerate(model.state_dict().items())
            if name not in trained_by_name
        }
    )
    checks.require_independent_rows(model_copy, first_batch, arrays)
    checks.require_same_as_torch(model_copy, first_batch, trained, build_problem)
    return problem


def _run_on_all_batches(
    model_copy: ModelCopy, batches: Iterator[TensorBatch]
) -> tuple[TrainingArrays, TensorBatch, list[RecordedCall]]:
    """Run the model on every batch, to collect the inputs and targets of its trained layers.

    Return those for all samples, then the first batch, and the torch calls that were recorded for
    it. Raise an `InputError` if there is no batch, or if batches differ in layers or loss.
    """
    parts: list[TrainingArrays] = []
    state_before_reading = random_state()
    for batch in batches:
        if random_state() != state_before_reading:
            model_copy.notes.add(_RANDOM_TRANSFORMS_NOTE)
        _, calls = model_copy.run(batch.inputs, batch.targets)
        if not parts:
            first_batch = batch
            first_calls = calls
        if _structure_of(calls) != _structure_of(first_calls):
            raise cannot_convert("a model whose layers or loss depend on the batch")
        parts.append(training_arrays(calls, len(batch.inputs)))
        state_before_reading = random_state()
    if not parts:
        raise InputError("the data hold no samples")
    return _concatenate(parts), first_batch, first_calls


def _structure_of(calls: list[RecordedCall]) -> list[str | int]:
    """Summarise the torch `calls` recorded on one batch, to compare them with another batch's.

    Two batches give equal lists if they passed through the same layers, with the same parameter
    tensors and in the same order, and then through the same kind of loss. For Huber's loss, that
    includes its threshold.
    """
    _, loss = split_off_loss(calls)
    return [*(call.name for call in calls), loss, *map(id, layer_parameters(calls[:-1]))]


def _concatenate(parts: list[TrainingArrays]) -> TrainingArrays:
    """Join the features, the targets and the weights of several batches."""
    weights = [part.weights for part in parts if part.weights is not None]
    return TrainingArrays(
        np.concatenate([part.features for part in parts]),
        np.concatenate([part.targets for part in parts]),
        np.concatenate(weights) if weights else None,
    )


def _trained_parameters(model: nn.Module, calls: list[RecordedCall]) -> dict[str, Tensor]:
    """Return by name the model's parameters that require a gradient and that its forward pass uses.

    `calls` are the torch calls recorded in that pass. Raise an `InputError` if one of them trains a
    tensor that is not in the model's `state_dict`.
    """
    used = {tensor for tensor in layer_parameters(calls) if tensor.requires_grad}
    state = model.state_dict(keep_vars=True)
    trained = {name: tensor for name, tensor in state.items() if tensor in used}
    if len(set(trained.values())) < len(used):
        raise cannot_convert("a parameter outside the model's state_dict")
    return trained


def _build_problem(
    layers: SymbolicLayers, loss: str, shapes: list[Shape], arrays: TrainingArrays
) -> TorchProblem:
    """Return the `Problem` that sums the `loss` of the network `layers` over the data `arrays`.

    Its variables are the torch model's trained tensors, which have the shapes `shapes`. If the
    layers' weights are not simply those tensors, as with BatchNorm, they are computed from them.
    """
    problem = DirectTorchProblem(
        arrays.features, arrays.targets, loss=loss, weights=arrays.weights, **layers.architecture
    )
    if layers.weights_are_parameters:
        return problem
    return ReparametrizedTorchProblem(problem, layers.parameters, layers.weights, shapes)
