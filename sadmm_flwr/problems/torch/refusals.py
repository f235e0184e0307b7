"""Builds the error messages for a torch model that `from_torch` cannot convert.

Each names the layer or operation at fault, and says what to do instead.
"""

import inspect

from torch import nn

from sadmm_flwr.common.errors import InputError

# This remedy works for every model, so every refusal ends with it.
USE_SITE_OPTIMIZER = "keep your own training loop and use sadmm_flwr.SiteOptimizer in it"

# This maps an activation that cannot be converted to the most similar one that can.
_NEAREST_ACTIVATION = {
    **dict.fromkeys(("relu6", "hardtanh", "threshold", "clamp"), "ReLU"),
    **dict.fromkeys(("prelu", "rrelu"), "LeakyReLU"),
    **dict.fromkeys(("selu", "celu"), "ELU"),
    **dict.fromkeys(("mish", "hardswish"), "SiLU"),
    "hardsigmoid": "Sigmoid",
    "softsign": "Tanh",
}
# Torch's names for these operations would mean nothing to a user.
_OPERATIONS_IN_WORDS = {"get": "an attribute such as .T", "bool": "a branch on a trained value"}


def cannot_convert(culprit: str, remedy: str | None = None) -> InputError:
    """Return the error which says that `culprit` cannot be converted, and what to do instead."""
    remedies = f"{remedy}, or {USE_SITE_OPTIMIZER}" if remedy else USE_SITE_OPTIMIZER
    return InputError(f"from_torch cannot convert {culprit}: {remedies}")


def describe_running_call(model: nn.Module, name: str) -> str:
    """Say where in `model` torch's function `name` is being called, as in "the layer 1 (Conv2d)".

    The innermost module that is running is found on Python's call stack.
    """
    operation = _OPERATIONS_IN_WORDS.get(name, name)
    module = _innermost_running_module()
    if module is None:
        return f"{operation} in the loss"
    class_name = type(module).__name__
    paths = {submodule: path for path, submodule in model.named_modules()}
    if module not in paths:
        return f"the loss {class_name} ({operation})"
    layer = f"the layer {paths[module]} ({class_name})" if paths[module] else class_name
    is_from_torch = type(module).__module__.startswith("torch.nn.modules")
    # The class of one of torch's own layers says already which function it calls.
    if is_from_torch and not list(module.children()) and " " not in operation:
        return layer
    return f"{operation} in {layer}"


def _innermost_running_module() -> nn.Module | None:
    """Return the torch module whose method is nearest on the call stack, if there is one."""
    frame = inspect.currentframe()
    while frame is not None:
        owner = frame.f_locals.get("self")
        if isinstance(owner, nn.Module):
            return owner
        frame = frame.f_back
    return None


def remedy_for(name: str) -> str:
    """Return advice on what to use in place of torch's function `name`, which has no conversion."""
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
        return (
            "use MSELoss, HuberLoss, SmoothL1Loss, CrossEntropyLoss, NLLLoss, BCELoss or "
            "BCEWithLogitsLoss"
        )
    return (
        "train only a chain of Linear layers, BatchNorm and activations; freeze this and all "
        "before it with requires_grad_(False)"
    )
