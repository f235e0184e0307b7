"""To and from PyTorch, which defines models and loads data but never differentiates for us."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from sadmm_flwr.common.arrays import Array, flatten, norm, unflatten
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.frozen import Frozen
from sadmm_flwr.problems.networks.functions import parse_activation
from sadmm_flwr.problems.networks.network import Network
from sadmm_flwr.problems.networks.reparametrized import Reparametrized
from sadmm_flwr.problems.networks.soft_targets import SoftTargetProblem
from sadmm_flwr.problems.torch.batches import Keys, batches
from sadmm_flwr.problems.torch.conversion import (
    Layers,
    Rows,
    as_array,
    parameters_of,
    rows_of,
    split_loss,
)
from sadmm_flwr.problems.torch.draws import random_state, same_draws
from sadmm_flwr.problems.torch.recorder import OTHER_WAY, Call, Recorder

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
_DROPOUT = "dropout is off, as in evaluation, so regularise with the strategy's l2"
_STATISTICS = "the frozen BatchNorm layers use their running statistics, as in evaluation"
_ONE_DRAW = "the data's random transforms are drawn once, the same way in every round"
_CHECKED_ROWS = 128
_ROUNDING = 1e-8  # all that is left of a loss where rows of one class are predicted surely
_LARGEST_LOGIT = 15.0  # at which Sigmoid and BCELoss still keep the digits that the check needs


class _FromTorch:
    """What a converted problem keeps of the model."""

    weights: Array
    frozen: Frozen  # the rest of its state_dict

    def start(self) -> Array:
        return self.weights.copy()

    def restricted(self, x: Array, places: Array) -> None:
        return None  # a copy on fewer columns would still start from all of `weights`


class _PlainProblem(_FromTorch, SoftTargetProblem):
    pass


class _FoldedProblem(_FromTorch, Reparametrized):
    pass


def from_torch(
    model: nn.Module,
    loss: Callable[[Any, Tensor], Tensor],
    data: Dataset[Any] | DataLoader[Any],
    *,
    keys: Keys = None,
) -> _PlainProblem | _FoldedProblem:
    """Turn an MLP, which may follow a frozen front of any kind, its loss and data into a problem.

    `loss` is a module or function that ends in torch's squared error or one of its cross-entropies;
    it is always summed over the samples. Samples are (features, target) tuples or dictionaries.
    For dictionaries, `keys` names the feature key or keys and the target key; the default target is
    "label", with all the rest as features. The problem's arrays are the trained ones of the
    `state_dict`, and their present values are its starting point.
    """
    if not isinstance(model, nn.Module) or not callable(loss) or isinstance(loss, type):
        raise InputError("from_torch takes a model and a loss, such as nn.CrossEntropyLoss()")
    if isinstance(model, torch.jit.ScriptModule):
        raise InputError("cannot see into TorchScript: pass the module as it was before torch.jit")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise InputError("the model has lazy layers without weights; run it once on a batch first")
    if not all(isinstance(value, Tensor) for value in model.state_dict().values()):
        raise InputError("the model's state_dict must hold only tensors, and no extra state")
    with same_draws(), torch.inference_mode(False), torch.enable_grad():
        twin = _Twin(model, loss)
        problem = _convert(model, twin, data, keys)
    if twin.notes:
        warnings.warn(f"from_torch: {'; '.join(sorted(twin.notes))}", stacklevel=2)
    return problem


def _copy_of(model: nn.Module) -> nn.Module:
    # torch cannot copy computed tensors, such as the activations that a forward has kept.
    kept = (value for module in model.modules() for value in vars(module).values())
    copies = {id(t): t.detach().clone() for t in kept if isinstance(t, Tensor) and not t.is_leaf}
    try:
        return copy.deepcopy(model, copies).cpu()
    except (RuntimeError, TypeError) as error:
        raise InputError(f"from_torch needs a model that copy.deepcopy takes: {error}") from error


class _Twin:
    """A copy of the model that runs under a `Recorder`."""

    def __init__(self, model: nn.Module, loss: Callable[[Any, Tensor], Tensor]) -> None:
        self.model, self._loss = _copy_of(model), loss
        self.notes: set[str] = set()  # where the problem is not what training in torch would see
        for module in self.model.modules():
            arrays = list(module.parameters())
            if module.training and arrays and not any(array.requires_grad for array in arrays):
                self._evaluate(module)
        frozen = (p for p in self.model.parameters() if not p.requires_grad)
        self._dtype = next((p.dtype for p in frozen if p.is_floating_point()), None)

    def _evaluate(self, frozen: nn.Module) -> None:
        for part in frozen.modules():
            if part.training and getattr(part, "running_mean", None) is not None:
                self.notes.add(_STATISTICS)
            if isinstance(rate := getattr(part, "dropout", None), float) and rate:
                self.notes.add(_DROPOUT)  # inside an LSTM or attention
        frozen.eval()

    def run(self, inputs: Tensor, targets: Tensor) -> tuple[Tensor, list[Call]]:
        """The summed loss, and the calls that led to it."""
        inputs = inputs.clone()  # a forward may change it in place
        if inputs.is_floating_point():
            inputs = (inputs[:, None] if inputs.ndim == 1 else inputs).to(dtype=self._dtype)
        recorder = Recorder(self.model, len(inputs))
        try:
            with recorder:
                value = self._loss(self.model(inputs), targets)
        except InputError:
            raise
        except Exception as error:  # the user's own code may raise anything
            raise InputError(f"the model or its loss fails on these data: {error!r}") from error
        if recorder.saw_dropout:
            self.notes.add(_DROPOUT)
        return value, recorder.calls_to(value)


def _convert(
    model: nn.Module, twin: _Twin, data: Any, keys: Keys
) -> _PlainProblem | _FoldedProblem:
    rows, sample, calls = _read(twin, data, keys)
    body, loss = split_loss(calls)
    state = twin.model.state_dict(keep_vars=True)
    used = {tensor for tensor in parameters_of(body) if tensor.requires_grad}
    trained = {name: tensor for name, tensor in state.items() if tensor in used}
    if len(set(trained.values())) < len(used):
        raise InputError(f"cannot treat a parameter outside the model's state_dict: {OTHER_WAY}")
    _require_plain_parameters(model, list(trained))
    layers = Layers(body, list(trained.values()), rows.features.shape[1])

    def build(rows: Rows) -> _PlainProblem | _FoldedProblem:
        inner = _PlainProblem(
            rows.features, rows.targets, loss=loss, weights=rows.weights, **layers.architecture
        )
        shapes = [tuple(tensor.shape) for tensor in trained.values()]
        if layers.plain:
            return inner
        return _FoldedProblem(inner, layers.parameters, layers.weights, shapes)

    problem = build(rows)
    problem.weights = flatten([as_array(tensor) for tensor in trained.values()])
    own = enumerate(model.state_dict().items())  # a forward may have changed the twin's buffers
    problem.frozen = Frozen(
        {i: _stored(tensor) for i, (name, tensor) in own if name not in trained}
    )
    _require_independent_rows(twin, sample, rows)
    _require_same_as_torch(twin, sample, list(trained.values()), build)
    return problem


def _stored(tensor: Tensor) -> Array:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).cpu().numpy().copy()


def _read(twin: _Twin, data: Any, keys: Keys) -> tuple[Rows, tuple[Tensor, Tensor], list[Call]]:
    """Run the model over the data. Returns all rows, and the first batch with its calls."""
    parts: list[Rows] = []
    reader = batches(data, keys)  # which shuffles now, if at all
    before = random_state()
    for batch in reader:
        if before != random_state():
            twin.notes.add(_ONE_DRAW)
        calls = twin.run(*batch)[1]
        if not parts:
            sample, first = batch, calls
        if _signature(calls) != _signature(first):
            raise InputError(f"cannot treat a model whose layers depend on the batch: {OTHER_WAY}")
        parts.append(rows_of(calls, len(batch[0])))
        before = random_state()
    if not parts:
        raise InputError("the data hold no samples")
    weights = [part.weights for part in parts if part.weights is not None]
    rows = Rows(
        np.concatenate([part.features for part in parts]),
        np.concatenate([part.targets for part in parts]),
        np.concatenate(weights) if weights else None,
    )
    return rows, sample, first


def _signature(calls: list[Call]) -> list[str | int]:
    return [*(call.name for call in calls), *map(id, parameters_of(calls[:-1]))]


def _require_plain_parameters(model: nn.Module, trained: list[str]) -> None:
    state, places = model.state_dict(keep_vars=True), set()
    for name in trained:
        kinds = {
            "shared (tied)": state[name].data_ptr() in places,
            "hooked": bool(getattr(state[name], "_backward_hooks", None)),
        }
        if kind := next((kind for kind, found in kinds.items() if found), None):
            raise InputError(f"cannot treat the {kind} parameter {name}: {OTHER_WAY}")
        places.add(state[name].data_ptr())


def _require_independent_rows(twin: _Twin, sample: tuple[Tensor, Tensor], rows: Rows) -> None:
    """Each half of the first batch must give, by itself, the rows that it gave in the batch."""
    for half in filter(len, np.array_split(np.arange(len(sample[0])), 2)):
        again = rows_of(twin.run(sample[0][half], sample[1][half])[1], len(half))
        for first, second in zip(vars(rows).values(), vars(again).values(), strict=True):
            if first is not None and _differ(first[half], second):
                raise InputError(
                    "the frozen front or the loss is random, or depends on the other rows of a "
                    f"batch: call model.eval(), or {OTHER_WAY}"
                )


def _differ(first: Array, second: Array) -> bool:
    """By more than rounding, in all or in one column, which a far larger one would hide."""
    gaps, sizes = np.linalg.norm(first - second, axis=0), np.linalg.norm(second, axis=0)
    return norm(gaps) > 1e-3 * norm(sizes) or any(gaps > 0.05 * sizes + 1e-5 * norm(sizes))


def _require_same_as_torch(
    twin: _Twin,
    sample: tuple[Tensor, Tensor],
    trained: list[Tensor],
    build: Callable[[Rows], _PlainProblem | _FoldedProblem],
) -> None:
    """Compare the loss and gradient on part of a batch, also where large weights saturate."""
    count = min(-(-len(sample[0]) // 2), _CHECKED_ROWS)
    inputs, targets = sample[0][:count], sample[1][:count]
    calls = twin.run(inputs, targets)[1]
    ours = build(rows_of(calls, count))
    direction = np.random.default_rng(0).normal(size=ours.size)
    for x in (0.2 * direction, 3 * direction, -3 * direction):
        if calls[-1].name == "binary_cross_entropy":
            while x.any() and np.abs(ours.outputs(x)).max() > _LARGEST_LOGIT:
                x /= 2
        for tensor, values in zip(trained, unflatten(x, ours.shapes), strict=True):
            tensor.data = torch.tensor(values)
        value = twin.run(inputs, targets)[0]
        slopes = torch.autograd.grad(value, trained, materialize_grads=True)
        expected, found = flatten([value.item(), *slopes]), flatten(ours.gradient(x))
        if not norm(found - expected) <= 1e-6 * norm(expected) + _ROUNDING:
            raise InputError(
                "the converted model's loss or gradient differs from torch's, so something in it "
                f"(a hook, a subclass, a layer's option) cannot be treated: {OTHER_WAY}"
            )


def to_state_dict(model: nn.Module, parameters: Sequence[Array]) -> dict[str, Tensor]:
    """A result's `parameters`, named for `model.load_state_dict`.

    They are the whole `state_dict`, or only the parameters that require a gradient. The model
    then supplies the rest.
    """
    state = model.state_dict(keep_vars=True)
    trained = [name for name, tensor in state.items() if tensor.requires_grad]
    names = list(state) if len(parameters) == len(state) else trained
    if len(names) != len(parameters):
        raise InputError(
            f"the model has {len(state)} arrays, of which {len(trained)} require a gradient, and "
            f"the result has {len(parameters)}; freeze those that the loss does not depend on"
        )
    given = {name: torch.tensor(array) for name, array in zip(names, parameters, strict=True)}
    return {name: tensor.detach().clone() for name, tensor in state.items()} | given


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
