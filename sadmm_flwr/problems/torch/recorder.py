"""Records the calls that lead from a model's first trained parameter to its loss.

The model runs on real data, and modules end in the same functions that a `forward` calls by hand.
So any Python may stand in it, and all that needs no gradient is the frozen front, whatever it is.
"""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from sadmm_flwr.common.errors import InputError

OTHER_WAY = "keep your own training loop and add sadmm_flwr.proximal_term to its loss"

# torch's functions that can be converted, with the names of their arguments after the input.
LAYERS = {
    "linear": ("weight", "bias"),
    "batch_norm": ("running_mean", "running_var", "weight", "bias", "training", "momentum", "eps"),
}
ACTIVATIONS = {
    "sigmoid": (),
    "tanh": (),
    "relu": (),
    "silu": (),
    "gelu": ("approximate",),
    "softplus": ("beta", "threshold"),
    "leaky_relu": ("negative_slope",),
    "elu": ("alpha",),
}
LOSSES = dict.fromkeys(
    (
        "mse_loss",
        "cross_entropy",
        "nll_loss",
        "binary_cross_entropy",
        "binary_cross_entropy_with_logits",
    ),
    ("target",),
)
_RESHAPES = ("view", "view_as", "reshape", "flatten", "squeeze", "unsqueeze", "contiguous", "clone")
_CASTS = ("float", "double")
_REDUCTIONS = ("sum", "mean")
_ARGUMENTS: dict[str, tuple[str, ...]] = {**LAYERS, **ACTIVATIONS, **LOSSES, "log_softmax": ()}
_PLAIN_OPTIONS = {"approximate": "none", "beta": 1, "threshold": 20}
_NEAREST_ACTIVATION = {
    **dict.fromkeys(("relu6", "hardtanh", "threshold", "clamp"), "ReLU"),
    **dict.fromkeys(("prelu", "rrelu"), "LeakyReLU"),
    **dict.fromkeys(("selu", "celu"), "ELU"),
    **dict.fromkeys(("mish", "hardswish"), "SiLU"),
    "hardsigmoid": "Sigmoid",
    "softsign": "Tanh",
}


@dataclass
class Call:
    name: str
    arguments: dict[str, Any]  # by name; the first is "input"


class Recorder(TorchFunctionMode):
    """Under it, dropout is off, the trained part runs in float64, and the loss is summed."""

    def __init__(self, model: nn.Module, rows: int) -> None:
        super().__init__()
        self._model, self._rows = model, rows
        self._histories: dict[Tensor, list[Call]] = {}  # tensors hash by their identity
        self.saw_dropout = False

    def calls_to(self, result: Any) -> list[Call]:
        if not isinstance(result, Tensor):
            raise InputError(f"the loss must return a tensor, not a {type(result).__name__}")
        if not result.requires_grad:
            raise InputError("the loss depends on no parameter that requires a gradient")
        if result not in self._histories:
            raise self._refusal("a custom autograd function or backward hook", "remove it")
        return self._histories[result]

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        first = args[0] if args else kwargs.get("input")
        if "dropout" in name:
            self.saw_dropout |= bool(args[1] if len(args) > 1 else kwargs.get("p", 1))
            return first
        if not (torch.is_grad_enabled() and _needs_gradient([args, kwargs])):
            return func(*args, **kwargs)
        if name in _ARGUMENTS:
            return self._record(func, name, args, kwargs)
        if name in _CASTS and first in self._histories:
            return first
        history = self._histories.get(first) if isinstance(first, Tensor) else None
        if history and name == "getitem" and func(*args).numel() == args[0].numel():
            name = "squeeze"  # as in outputs[:, 0]
        if history and name in (*_RESHAPES, *(_REDUCTIONS if history[-1].name in LOSSES else ())):
            result = func(*args, **kwargs)
            self._histories[result] = history
            return result
        try:
            result = func(*args, **kwargs)
        except RuntimeError:  # its own float32 arrays have met our float64
            raise self._refusal(name, _nearest(name)) from None
        untouched = result is first and not _works_in_place(func, kwargs)  # as by .cpu()
        if name in ("bool", "setitem") or (_needs_gradient(result) and not untouched):
            raise self._refusal(name, _nearest(name))
        return result

    def _record(self, func: Callable[..., Any], name: str, args: Any, kwargs: Any) -> Tensor:
        names = ("input", *_ARGUMENTS[name])
        given = dict(zip(names, args, strict=False)) | kwargs
        source = given["input"]
        if not isinstance(source, Tensor):
            raise self._refusal(name, f"give it one tensor, not a {type(source).__name__}")
        history = self.calls_to(source) if source.requires_grad else []
        self._require_convertible(name, given)
        call = Call(name, {key: _double(value) for key, value in given.items()})
        if name == "linear":
            call.arguments["input"] = self._rows_of(_double(source, True), given["weight"])
        elif name in LOSSES:
            call.arguments |= self._loss_arguments(name, source, given["target"])
        positional = [call.arguments[key] for key in names[: len(args)]]
        result = func(*positional, *args[len(names) :], **{k: call.arguments[k] for k in kwargs})
        if name in LAYERS:  # the parameters themselves, so that they can be recognised
            call.arguments = given | {"input": call.arguments["input"]}
        self._histories[result] = [*history, call]
        return result

    def _require_convertible(self, name: str, given: dict[str, Any]) -> None:
        for key, value in given.items():
            if key in _PLAIN_OPTIONS and value != _PLAIN_OPTIONS[key]:
                raise self._refusal(name, f"leave out {key}={value!r}")
            if key == "target" and _needs_gradient(value):
                raise self._refusal(name, "give it the outputs first, and then constant targets")
            trainable = name in LAYERS and key in ("weight", "bias") and _is_parameter(value)
            if key != "input" and _needs_gradient(value) and not trainable:
                raise self._refusal(name, f"make its {key} a plain parameter or a constant")
        if _is_parameter(given["input"]):
            raise self._refusal(name, "apply it to the data, not to a parameter")
        if name == "batch_norm" and given["training"]:
            raise self._refusal(
                name,
                "in training it mixes the rows of a batch; call model.eval() to use its running "
                "statistics",
            )

    def _rows_of(self, values: Tensor, weight: Tensor) -> Tensor:
        """A Linear layer's input, flattened if torch would not take it as it is."""
        width = weight.shape[1]
        if values.numel() != self._rows * width:
            raise self._refusal(
                "linear",
                f"it takes {width} inputs, but the data need {values.numel() // self._rows}; "
                "give it all of a row's values at once",
            )
        return (
            values if values.ndim > 1 and values.shape[-1] == width else values.reshape(-1, width)
        )

    def _loss_arguments(self, name: str, outputs: Tensor, target: Tensor) -> dict[str, Any]:
        classifies = name in ("cross_entropy", "nll_loss")
        outputs = outputs.reshape(self._rows, -1) if classifies and outputs.ndim == 1 else outputs
        if classifies and target.numel() == self._rows:
            target = target.reshape(-1)
            if not torch.isin(target, torch.arange(outputs.shape[1])).all():
                raise InputError(
                    f"the targets must be class indices, 0 to {outputs.shape[1] - 1}; "
                    "leave out the rows that the loss's ignore_index would skip"
                )
            target = target.long()
        elif target.numel() == outputs.numel():
            target = target.double().reshape(outputs.shape)
        else:
            raise InputError(
                f"the model gives {outputs.numel() // self._rows} outputs a row, "
                f"but the data need {target.numel() // self._rows}"
            )
        return {"input": outputs, "target": target, "reduction": "sum"}

    def _refusal(self, name: str, nearest: str) -> InputError:
        return InputError(f"cannot treat {_culprit(self._model, name)}: {nearest}, or {OTHER_WAY}")


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)


def _needs_gradient(value: Any) -> bool:
    return any(tensor.requires_grad for tensor in _tensors(value))


def _is_parameter(value: Any) -> bool:
    return isinstance(value, nn.Parameter)


def _works_in_place(func: Callable[..., Any], kwargs: dict[str, Any]) -> bool:
    return func.__name__.endswith("_") or bool(kwargs.get("inplace"))


def _double(value: Any, integers_too: bool = False) -> Any:
    converts = isinstance(value, Tensor) and (integers_too or value.is_floating_point())
    return value.to("cpu", torch.float64) if converts else value


def _culprit(model: nn.Module, name: str) -> str:
    """The call, by the innermost module that is running."""
    name = {"get": "an attribute such as .T", "bool": "a branch on a trained value"}.get(name, name)
    frame = inspect.currentframe()
    while frame is not None and not isinstance(frame.f_locals.get("self"), nn.Module):
        frame = frame.f_back
    if frame is None:
        return f"{name} in the loss"
    module = frame.f_locals["self"]
    kind, paths = type(module).__name__, {each: path for path, each in model.named_modules()}
    if module not in paths:
        return f"the loss {kind} ({name})"
    layer = f"the layer {paths[module]} ({kind})" if paths[module] else kind
    builtin = type(module).__module__.startswith("torch.nn.modules") and not [*module.children()]
    return layer if builtin and " " not in name else f"{name} in {layer}"


def _nearest(name: str) -> str:
    if name in _NEAREST_ACTIVATION:
        return f"use {_NEAREST_ACTIVATION[name]}"
    if name == "softmax":
        return "remove it, since CrossEntropyLoss takes raw outputs and NLLLoss takes LogSoftmax"
    if name in ("mul", "div"):
        return (
            "leave out a constant factor, such as a temperature, since the weights can take it up; "
            "freeze any other product and all before it with requires_grad_(False)"
        )
    if name.endswith("loss") or name == "kl_div":
        return "use MSELoss, CrossEntropyLoss, NLLLoss, BCELoss or BCEWithLogitsLoss"
    return (
        "train only a chain of Linear layers, BatchNorm and activations; freeze this and all "
        "before it with requires_grad_(False)"
    )
