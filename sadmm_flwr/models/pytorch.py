"""To and from PyTorch, which defines models and loads data but never differentiates for us."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    RandomSampler,
    WeightedRandomSampler,
)

from sadmm_flwr.arrays import Array, flatten, norm, unflatten
from sadmm_flwr.errors import InputError
from sadmm_flwr.models.functions import parse_activation
from sadmm_flwr.models.layered import NetworkProblem
from sadmm_flwr.models.network import Network

_ACTIVATIONS: dict[str, type[nn.Module]] = {
    "sigmoid": nn.Sigmoid,
    "tanh": nn.Tanh,
    "softplus": nn.Softplus,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "relu": nn.ReLU,
    "leaky_relu": nn.LeakyReLU,
    "elu": nn.ELU,
    "identity": nn.Identity,
}
_LOSSES = {nn.MSELoss: "squared", nn.BCEWithLogitsLoss: "logistic", nn.CrossEntropyLoss: "softmax"}
_TARGET_KEYS = ("label", "labels", "target", "y")
_OTHER_WAY = "keep your own training loop and add sadmm_flwr.proximal_term to its loss"


class _TorchProblem(NetworkProblem):
    weights: Array

    def start(self) -> Array:
        return self.weights.copy()


def from_torch(
    model: nn.Module,
    loss: nn.Module,
    data: Dataset[Any] | DataLoader[Any],
    *,
    keys: tuple[str | Sequence[str], str] | None = None,
) -> NetworkProblem:
    """Turn linear layers with smooth activations, a loss and a site's data into a problem.

    `loss` is an `MSELoss`, `BCEWithLogitsLoss` or `CrossEntropyLoss`; it is always summed over the
    samples. Samples are (features, target) tuples or dictionaries. For dictionaries, `keys` names
    the feature key or keys and the target key; the default target is "label", with all the rest as
    features. The model's present weights are the problem's starting point.
    """
    linears, activations = _read_layers(model)
    name = _LOSSES.get(type(loss))
    weighted = any(getattr(loss, key, None) is not None for key in ("weight", "pos_weight"))
    if name is None or weighted or getattr(loss, "label_smoothing", None):
        raise InputError(
            f"cannot treat the loss {loss}: use a plain MSELoss, BCEWithLogitsLoss or "
            f"CrossEntropyLoss, or {_OTHER_WAY}"
        )
    features, targets = read_samples(data, keys)
    if name == "softmax" and (targets == getattr(loss, "ignore_index", None)).any():
        raise InputError(
            f"cannot treat the loss's ignore_index: leave those rows out, or {_OTHER_WAY}"
        )
    problem = _TorchProblem(
        features,
        targets,
        loss=name,
        classes=linears[-1].out_features,
        hidden=[layer.out_features for layer in linears[:-1]],
        activation=activations,
        bias=[layer.bias is not None for layer in linears],
    )
    weights = [tensor.cpu().double().numpy() for tensor in model.state_dict().values()]
    if [array.shape for array in weights] != problem.shapes:
        raise InputError(
            f"the model's arrays have the shapes {[array.shape for array in weights]}, "
            f"but the data need {problem.shapes}"
        )
    problem.weights = flatten(weights)
    _require_same_as_torch(model, loss, problem, features, targets)
    return problem


def _require_same_as_torch(
    model: nn.Module, loss: nn.Module, problem: _TorchProblem, features: Array, targets: Array
) -> None:
    """Compare the loss and gradient on a batch, also at large weights, where layers saturate."""
    rows = np.unique(np.linspace(0, len(features) - 1, 256).astype(int))
    rows = np.union1d(rows, np.unique(targets[:, 0], return_index=True)[1][:256])
    network = problem.network
    ours = NetworkProblem(
        *(features[rows], targets[rows]),
        loss=network.loss,
        classes=network.widths[-1],
        hidden=network.widths[1:-1],
        activation=network.activations,
        bias=network.biases,
    )
    twin, criterion = copy.deepcopy(model).cpu().double().train(), copy.deepcopy(loss)
    criterion.reduction = "sum"  # type: ignore[assignment]
    inputs, wanted = torch.tensor(features[rows]), torch.tensor(targets[rows])
    wanted = wanted[:, 0].long() if network.loss == "softmax" else wanted
    for x in (problem.weights, 3 * np.random.default_rng(0).normal(size=problem.size)):
        twin.load_state_dict(to_state_dict(twin, unflatten(x, problem.shapes)))
        with torch.enable_grad():
            value = criterion(twin(inputs), wanted)
            slopes = torch.autograd.grad(value, list(twin.parameters()), materialize_grads=True)
        expected, found = flatten([value.item(), *slopes]), flatten(ours.gradient(x))
        if expected.shape != found.shape or not norm(found - expected) <= 1e-6 * norm(expected):
            raise InputError(
                "the converted model's loss or gradient differs from torch's, so something in it "
                f"(a hook, a subclass, a layer's option) cannot be treated: {_OTHER_WAY}"
            )


def _leaves(module: nn.Module) -> list[nn.Module]:
    if type(module).forward is not nn.Sequential.forward:
        return [module]
    return [leaf for child in module for leaf in _leaves(child)]  # type: ignore[attr-defined]


def _read_layers(model: nn.Module) -> tuple[list[nn.Linear], list[str]]:
    names = {kind: name for name, kind in _ACTIVATIONS.items()}
    linears: list[nn.Linear] = []
    activations: list[str] = []
    _require_plain_parameters(model)
    for layer in _leaves(model):
        usual = getattr(layer, "beta", 1) == 1 and getattr(layer, "approximate", "none") == "none"
        if not usual or getattr(layer, "threshold", 20) < 20 and type(layer) is nn.Softplus:
            raise InputError(f"cannot treat {layer}: use its default options, or {_OTHER_WAY}")
        if type(layer) is nn.Linear:
            activations += ["identity"] * (len(linears) - len(activations))
            linears.append(layer)
        elif type(layer) is nn.Identity or (type(layer) is nn.Flatten and not linears):
            continue
        elif type(layer) in names and len(activations) < len(linears):
            activations.append(names[type(layer)])
        else:
            raise InputError(f"cannot treat the layer {type(layer).__name__}: {_instead(layer)}")
    if not linears or len(activations) == len(linears):
        raise InputError("the model must end with a Linear layer; the loss takes raw outputs")
    return linears, activations


def _require_plain_parameters(model: nn.Module) -> None:
    places = set()
    for name, parameter in model.named_parameters(remove_duplicate=False):
        kinds = {
            "shared (tied)": parameter.data_ptr() in places,
            "frozen": not parameter.requires_grad,
            "hooked": bool(getattr(parameter, "_backward_hooks", None)),
        }
        if kind := next((kind for kind, found in kinds.items() if found), None):
            raise InputError(f"cannot treat the {kind} parameter {name}: {_OTHER_WAY}")
        places.add(parameter.data_ptr())


def _instead(layer: nn.Module) -> str:
    name = type(layer).__name__
    if "LU" in name:
        return f"use a smooth activation (Softplus, SiLU, GELU, Tanh, Sigmoid), or {_OTHER_WAY}"
    if "Dropout" in name:
        return f"remove it and regularise with l1 or l2, or {_OTHER_WAY}"
    if "Softmax" in name:
        return "remove it; CrossEntropyLoss takes raw outputs"
    return f"use an nn.Sequential of Linear layers with one smooth activation each, or {_OTHER_WAY}"


def read_samples(
    data: Any, keys: tuple[str | Sequence[str], str] | None = None
) -> tuple[Array, Array]:
    """All features and targets of a `Dataset` or `DataLoader`."""
    if isinstance(data, DataLoader):
        _require_every_row_once(data)
    if not isinstance(data, DataLoader | IterableDataset) and not hasattr(data, "__getitem__"):
        raise InputError(f"data must be a Dataset or a DataLoader, not {type(data).__name__}")
    loader = data
    if not isinstance(data, DataLoader):  # its own generator leaves torch's global one alone
        loader = DataLoader(data, batch_size=4096, generator=torch.Generator())
    batches = [_split_batch(batch, keys) for batch in loader]
    if not batches:
        raise InputError("the data hold no samples")
    features, targets = zip(*batches, strict=True)
    return np.concatenate(features), np.concatenate(targets)


def _require_every_row_once(loader: DataLoader[Any]) -> None:
    samplers = [loader, loader.batch_sampler, loader.sampler]
    samplers += [getattr(sampler, "sampler", None) for sampler in samplers]
    if any(getattr(sampler, "drop_last", False) for sampler in samplers):
        raise InputError(
            "the DataLoader drops its last batch (drop_last), and those rows would be lost"
        )
    for sampler in samplers:
        some = type(sampler) is RandomSampler and len(sampler) != len(sampler.data_source)
        if (
            some
            or isinstance(sampler, WeightedRandomSampler)
            or getattr(sampler, "replacement", False)
        ):
            raise InputError("the DataLoader draws its rows at random; pass its dataset instead")


def _split_batch(batch: Any, keys: tuple[str | Sequence[str], str] | None) -> tuple[Array, Array]:
    if isinstance(batch, Mapping):
        target = keys[1] if keys else next((key for key in _TARGET_KEYS if key in batch), "")
        inputs = keys[0] if keys else [key for key in batch if key != target]
        inputs = [inputs] if isinstance(inputs, str) else inputs
        if not inputs or not {target, *inputs} <= batch.keys():
            raise InputError(
                f"the batches have the keys {list(batch)}; pass keys=(features, target)"
            )
        return np.hstack([_matrix(batch[key]) for key in inputs]), _matrix(batch[target])
    if not isinstance(batch, Sequence) or len(batch) != 2:
        raise InputError("each sample must be a (features, target) pair or a dictionary")
    return _matrix(batch[0]), _matrix(batch[1])


def _matrix(values: Any) -> Array:
    if isinstance(values, list) and isinstance(values[0], torch.Tensor):
        values = torch.stack(values, dim=1)  # the default collation turns a list inside out
    if not isinstance(values, torch.Tensor | np.ndarray):
        raise InputError("features and targets must be numeric; pass keys= to leave others out")
    return torch.as_tensor(values).detach().cpu().double().reshape(len(values), -1).numpy()


def to_state_dict(model: nn.Module, parameters: Sequence[Array]) -> dict[str, torch.Tensor]:
    """A result's `parameters`, named for `model.load_state_dict`."""
    names = list(model.state_dict())
    if len(names) != len(parameters):
        raise InputError(f"the model has {len(names)} arrays, and the result {len(parameters)}")
    return {name: torch.tensor(array) for name, array in zip(names, parameters, strict=True)}


def to_module(network: Network, parameters: Sequence[Array]) -> nn.Sequential:
    layers: list[nn.Module] = []
    for index, bias in enumerate(network.biases):
        inputs, units = network.widths[index : index + 2]
        layers.append(nn.utils.skip_init(nn.Linear, inputs, units, bias, dtype=torch.float64))
        for name, constants in map(parse_activation, network.activations[index : index + 1]):
            layers.append(_ACTIVATIONS[name](*constants))
    module = nn.Sequential(*layers)
    module.load_state_dict(to_state_dict(module, parameters))
    return module
