"""To and from PyTorch, which defines models and loads data but never differentiates for us."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.errors import InputError
from sadmm_flwr.models.layered import NetworkProblem
from sadmm_flwr.models.network import Network

_ACTIVATIONS: dict[str, type[nn.Module]] = {
    "sigmoid": nn.Sigmoid,
    "tanh": nn.Tanh,
    "softplus": nn.Softplus,
    "silu": nn.SiLU,
    "gelu": nn.GELU,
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
    problem = _TorchProblem(
        *read_samples(data, keys),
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
    return problem


def _leaves(module: nn.Module) -> list[nn.Module]:
    if type(module).forward is not nn.Sequential.forward:
        return [module]
    return [leaf for child in module for leaf in _leaves(child)]  # type: ignore[attr-defined]


def _read_layers(model: nn.Module) -> tuple[list[nn.Linear], list[str]]:
    names = {kind: name for name, kind in _ACTIVATIONS.items()}
    linears: list[nn.Linear] = []
    activations: list[str] = []
    for layer in _leaves(model):
        usual = getattr(layer, "beta", 1) == 1 and getattr(layer, "approximate", "none") == "none"
        if type(layer) is nn.Linear:
            if layer in linears or not layer.weight.requires_grad:
                raise InputError(f"cannot treat a shared or frozen {layer}: {_OTHER_WAY}")
            activations += ["identity"] * (len(linears) - len(activations))
            linears.append(layer)
        elif type(layer) is nn.Identity or (type(layer) is nn.Flatten and not linears):
            continue
        elif type(layer) in names and usual and len(activations) < len(linears):
            activations.append(names[type(layer)])
        else:
            raise InputError(f"cannot treat the layer {type(layer).__name__}: {_instead(layer)}")
    if not linears or len(activations) == len(linears):
        raise InputError("the model must end with a Linear layer; the loss takes raw outputs")
    return linears, activations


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
    if isinstance(data, DataLoader) and data.drop_last:
        raise InputError("the DataLoader drops its last batch, and those rows would be lost")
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
        layers += [_ACTIVATIONS[name]() for name in network.activations[index : index + 1]]
    module = nn.Sequential(*layers)
    module.load_state_dict(to_state_dict(module, parameters))
    return module


class _ProximalTerm:
    def __init__(self, parameters: Iterable[nn.Parameter], mu: float) -> None:
        self._pairs = [(parameter, parameter.detach().clone()) for parameter in parameters]
        self._mu = mu

    def __call__(self) -> torch.Tensor:
        squares = [(parameter - anchor).square().sum() for parameter, anchor in self._pairs]
        return 0.5 * self._mu * torch.stack(squares).sum()


def proximal_term(model: nn.Module, config: Mapping[str, Any]) -> _ProximalTerm:
    """A function that gives μ/2 ‖x − anchor‖², to add to a mean loss in each training step.

    Call this right after loading the parameters that the server sent: they are the anchor.
    Under a strategy that sends no μ, such as FedAvg, the term is zero.
    """
    mu = config.get("proximal_mu", config.get("proximal-mu", 0.0))
    return _ProximalTerm(model.parameters(), float(mu))
