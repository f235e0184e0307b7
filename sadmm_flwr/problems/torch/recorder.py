"""Records the calls of torch's functions that lead from a model's trained parameters to its loss.

`from_torch` rebuilds the model from these calls. The model runs on real data, and torch's modules
end in the same functions that a `forward` may call directly. So a `forward` may hold any Python.
Whatever is computed before the first trained parameter is not recorded, and only supplies the
features.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.torch.refusals import cannot_convert, describe_running_call, remedy_for
from sadmm_flwr.problems.torch.tensors import needs_gradient, to_float64

# These are torch's functions that can be converted, with their arguments' names after the input.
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
LOSSES = {
    "mse_loss": ("target",),
    "huber_loss": ("target",),
    "smooth_l1_loss": ("target",),
    "cross_entropy": ("target",),
    "nll_loss": ("target",),
    "binary_cross_entropy": ("target",),
    "binary_cross_entropy_with_logits": ("target",),
}
_ARGUMENTS: dict[str, tuple[str, ...]] = {**LAYERS, **ACTIVATIONS, **LOSSES, "log_softmax": ()}

# These functions need no conversion. The reductions are allowed only on the loss, which is summed.
_RESHAPES = (
    *("view", "view_as", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze"),
    *("contiguous", "clone"),
)
_REDUCTIONS = ("sum", "mean")

# These functions change a tensor's dtype or device. Only float32 and float64 may come of them.
_CASTS = (
    *("to", "type", "type_as", "cpu", "cuda"),
    *("float", "double", "half", "bfloat16"),
)
_FULL_PRECISIONS = (torch.float32, torch.float64)

# These options of GELU and Softplus can be converted only at their default values.
_REQUIRED_DEFAULTS = {
    ("gelu", "approximate"): "none",
    ("softplus", "beta"): 1,
    ("softplus", "threshold"): 20,
}


@dataclass
class RecordedCall:
    """Holds the name of a torch function that was called, and its arguments by name."""

    name: str
    arguments: dict[str, Any]  # The first argument is called "input".


class CallRecorder(TorchFunctionMode):
    """Records the torch calls that `model` makes on a batch of `rows` samples, to rebuild it later.

    Only calls that depend on a trained parameter count. Use it as a context manager. Inside,
    dropout is skipped, the trained layers compute in float64, and the loss is summed over the
    batch. A call that `from_torch` cannot convert raises an `InputError`.
    """

    def __init__(self, model: nn.Module, rows: int) -> None:
        super().__init__()
        self._model = model
        self._rows = rows
        # This maps each result to the calls that led to it. Tensors hash by their identity.
        self._histories: dict[Tensor, list[RecordedCall]] = {}
        self.saw_dropout = False

    def calls_to(self, result: Any) -> list[RecordedCall]:
        """Return the recorded torch calls that computed the tensor `result`, from first to last.

        Raise an `InputError` if it is not a tensor that those calls made from a trained parameter.
        """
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
        """Intercept each call of a torch function, `func`, while the model is being recorded.

        Dropout is skipped, and so is a cast of a trained value to float32, float64 or a device. A
        supported layer, activation or loss is run and recorded. A call that only reshapes, or that
        does not affect training, is just run. Any other raises an `InputError`.
        """
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").strip("_")
        source = args[0] if args else kwargs.get("input")
        if "dropout" in name:
            rate = args[1] if len(args) > 1 else kwargs.get("p", 1)
            self.saw_dropout |= bool(rate)
            return source
        if not (torch.is_grad_enabled() and needs_gradient([args, kwargs])):
            return func(*args, **kwargs)
        if name in _ARGUMENTS:
            return self._record(func, name, args, kwargs)
        if name in _CASTS and needs_gradient(source):
            return self._skip_cast(name, source, func(*args, **kwargs))
        if self._needs_no_conversion(func, name, source, args):
            result = func(*args, **kwargs)
            self._histories[result] = self._histories[source]
            return result
        return self._run_or_refuse(func, name, source, args, kwargs)

    def _skip_cast(self, name: str, source: Tensor, result: Any) -> Any:
        """Return the tensor `source` in place of `result`, its cast by torch's function `name`.

        The converted model computes in float64 on the CPU, so a cast to float32, float64 or another
        device is left out. Half precision would change the values, and raises an `InputError`. A
        result without a gradient, such as integers or the text of `type()`, is returned as it is.
        """
        if not needs_gradient(result):
            return result
        if result.dtype not in _FULL_PRECISIONS:
            raise self._refusal(
                f"a cast to {result.dtype}",
                f"it changes the values, so leave out .{name}() or cast to float32 or float64",
            )
        return source

    def _needs_no_conversion(
        self, func: Callable[..., Any], name: str, source: Any, args: Any
    ) -> bool:
        """Return whether a torch call can be left out when the model is rebuilt from its calls.

        That is so if it only reshapes `source`, the result of an earlier recorded call, or if it
        takes the sum or the mean of the loss.
        """
        if not isinstance(source, Tensor) or source not in self._histories:
            return False
        if name == "getitem":  # An index like outputs[:, 0] may only drop an axis of length 1.
            return func(*args).numel() == source.numel()
        if name in _REDUCTIONS:
            return self._histories[source][-1].name in LOSSES
        return name in _RESHAPES

    def _run_or_refuse(
        self, func: Callable[..., Any], name: str, source: Any, args: Any, kwargs: Any
    ) -> Any:
        """Run a torch function that `from_torch` cannot rebuild, if it does not affect training.

        A call that only inspects a trained tensor, such as `size`, is harmless. So is one that
        returns its input `source` unchanged. Any other raises an `InputError`.
        """
        try:
            result = func(*args, **kwargs)
        except RuntimeError:  # The layer's float32 arrays have met the recorder's float64.
            raise self._refusal(name, remedy_for(name)) from None
        is_unchanged = result is source and not _works_in_place(func, kwargs)
        if name in ("bool", "setitem") or (needs_gradient(result) and not is_unchanged):
            raise self._refusal(name, remedy_for(name))
        return result

    def _record(self, func: Callable[..., Any], name: str, args: Any, kwargs: Any) -> Tensor:
        """Run a supported torch layer, activation or loss in float64, and return its result.

        The call is stored after those that produced its input, so that the chain of calls which led
        to any result can be looked up. Unsupported arguments raise an `InputError`.
        """
        positional_names = ("input", *_ARGUMENTS[name])
        given = dict(zip(positional_names, args, strict=False)) | kwargs
        source = given["input"]
        if not isinstance(source, Tensor):
            raise self._refusal(name, f"give it one tensor, not a {type(source).__name__}")
        history = self.calls_to(source) if source.requires_grad else []
        self._require_convertible(name, given)

        arguments = {key: to_float64(value) for key, value in given.items()}
        if name == "linear":
            arguments["input"] = self._linear_input(source, given["weight"])
        elif name in LOSSES:
            arguments |= self._loss_arguments(name, source, given["target"])
        positional = [arguments[key] for key in positional_names[: len(args)]]
        positional += args[len(positional_names) :]
        result = func(*positional, **{key: arguments[key] for key in kwargs})

        if name in LAYERS:  # The parameters are recognised by identity, so no copy may stand in.
            arguments = given | {"input": arguments["input"]}
        self._histories[result] = [*history, RecordedCall(name, arguments)]
        return result

    def _require_convertible(self, name: str, arguments: dict[str, Any]) -> None:
        """Raise an `InputError` if `from_torch` cannot rebuild this call of the function `name`.

        Examples are an unsupported option, a parameter as the input, and BatchNorm in training
        mode.
        """
        for key, value in arguments.items():
            if key != "input":
                self._require_convertible_argument(name, key, value)
        if isinstance(arguments["input"], nn.Parameter):
            raise self._refusal(name, "apply it to the data, not to a parameter")
        if name == "batch_norm" and arguments["training"]:
            raise self._refusal(
                name,
                "in training it mixes the rows of a batch; call model.eval() to use its running "
                "statistics",
            )

    def _require_convertible_argument(self, name: str, key: str, value: Any) -> None:
        """Raise an `InputError` if `from_torch` cannot handle `key=value` in the function `name`.

        Some options, such as Softplus's `beta`, must have their defaults. Only a layer's weight and
        bias may require a gradient, and they must then be plain parameters, not computed from
        others.
        """
        if (name, key) in _REQUIRED_DEFAULTS and value != _REQUIRED_DEFAULTS[name, key]:
            raise self._refusal(name, f"leave out {key}={value!r}")
        if not needs_gradient(value):
            return
        if key == "target":
            raise self._refusal(name, "give it the outputs first, and then constant targets")
        if not (name in LAYERS and key in ("weight", "bias") and isinstance(value, nn.Parameter)):
            raise self._refusal(name, f"make its {key} a plain parameter or a constant")

    def _linear_input(self, values: Tensor, weight: Tensor) -> Tensor:
        """Return a Linear layer's input in float64, with each sample flattened if necessary.

        Raise an `InputError` unless each sample has exactly as many values as the layer has inputs.
        """
        values = to_float64(values, integers_too=True)
        width = weight.shape[1]
        if values.numel() != self._rows * width:
            raise self._refusal(
                "linear",
                f"it takes {width} inputs, but the data need {values.numel() // self._rows}; "
                "give it all of a row's values at once",
            )
        if values.ndim > 1 and values.shape[-1] == width:
            return values
        return values.reshape(-1, width)

    def _loss_arguments(self, name: str, outputs: Tensor, target: Tensor) -> dict[str, Any]:
        """Return the arguments that make torch's loss function `name` sum the loss over the batch.

        The targets get the shape and dtype that it needs. Raise an `InputError` if they do not fit
        the model's `outputs`.
        """
        takes_class_indices = name in ("cross_entropy", "nll_loss")
        if takes_class_indices and outputs.ndim == 1:
            outputs = outputs.reshape(self._rows, -1)
        if takes_class_indices and target.numel() == self._rows:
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

    def _refusal(self, name: str, remedy: str) -> InputError:
        """Return the error which says that the torch function `name` cannot be converted.

        It names the model's layer that is calling the function, and advises the `remedy`.
        """
        return cannot_convert(describe_running_call(self._model, name), remedy)


def layer_parameters(calls: list[RecordedCall]) -> list[Tensor]:
    """Return the weight and bias tensors of the recorded torch `calls`, in the order of their use.

    Untrained ones are included.
    """
    tensors = [call.arguments.get(key) for call in calls for key in ("weight", "bias")]
    return [tensor for tensor in tensors if tensor is not None]


def _works_in_place(func: Callable[..., Any], kwargs: dict[str, Any]) -> bool:
    """Return whether a call of torch's function `func` overwrites its input, as `mul_` does."""
    return func.__name__.endswith("_") or bool(kwargs.get("inplace"))
