"""Groups a torch model's trained parameters into blocks, such as a layer's weights and bias.

It also has the hooks that record a layer's inputs and output gradients, to estimate its curvature.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from sadmm_flwr.client.kronecker.local_pass import LayerPasses

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
# One batch adds at most about this many entries of a convolution's inputs to its curvature.
_MOST_PATCH_ENTRIES = 1 << 22


@dataclass
class TorchBlock:
    """Treats a layer's weights and bias, or a single torch parameter, as one matrix to train.

    The bias is the matrix's last column.
    """

    parameters: list[nn.Parameter]
    # This is the linear or convolutional layer that alone uses the parameters, if there is one.
    layer: nn.Module | None

    def __post_init__(self) -> None:
        first = self.parameters[0]
        # A parameter such as a table of positions may have leading dimensions of one.
        self.rows = next((n for n in first.shape if n > 1), 1) if first.ndim > 2 else 1
        if first.ndim in (1, 2) or len(self.parameters) > 1 or self.layer is not None:
            self.rows = len(first)
        self.widths = [parameter.numel() // self.rows for parameter in self.parameters]
        self.dtype = torch.promote_types(first.dtype, torch.float32)

    def _matrix(self, tensors: list[Tensor]) -> Tensor:
        pairs = zip(tensors, self.widths, strict=True)
        columns = [_with_shape(tensor, (self.rows, width)) for tensor, width in pairs]
        matrix = torch.cat(columns, 1) if len(columns) > 1 else columns[0]
        return matrix if matrix.dtype == self.dtype else matrix.to(self.dtype)

    def weights(self) -> Tensor:
        """Return a copy of these parameters as one matrix, with any bias as its last column."""
        return self._matrix([parameter.detach() for parameter in self.parameters]).clone()

    def gradient(self) -> Tensor:
        """Return the gradient of these parameters as one matrix, with any bias as its last column.

        A parameter that the loss does not depend on gets zeros.
        """
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters]
        return self._matrix([g.to_dense() if g.is_sparse else g for g in gradients])

    def subtract(self, direction: Tensor, size: float) -> None:
        """Take a training step: subtract `size` times the matrix `direction` from the parameters.

        They are changed in place. If there is a bias, the last column of `direction` belongs to it.
        """
        parts = direction.split_with_sizes(self.widths, 1) if len(self.widths) > 1 else [direction]
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.sub_(_with_shape(part, parameter.shape), alpha=size)


def _with_shape(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Reshape a tensor unless it has that shape, since torch's calls take most of a step's time."""
    return tensor if tensor.shape == shape else tensor.reshape(shape)


def blocks_of(model: nn.Module) -> list[TorchBlock]:
    """Group a model's trainable parameters into blocks, each of which is trained as one matrix.

    A block is a layer's weights with their bias, or else a single parameter. A parameter that
    several layers share appears only once.
    """
    uses = Counter(p for module in model.modules() for p in module.parameters(recurse=False))
    blocks, taken = [], set[nn.Parameter]()
    for module in model.modules():
        named = {
            name: parameter
            for name, parameter in module.named_parameters(recurse=False)
            if parameter.requires_grad and parameter.numel() and parameter not in taken
        }
        for name in sorted(named, key=lambda name: "weight" not in name):
            if (parameter := named[name]) in taken:
                continue
            members, bias = [parameter], named.get(name.replace("weight", "bias"), parameter)
            if bias is not parameter and bias not in taken and bias.shape == parameter.shape[:1]:
                members.append(bias)
            is_watched = name == "weight" and uses[parameter] == 1 and _is_plain_layer(module)
            blocks.append(TorchBlock(members, module if is_watched else None))
            taken.update(members)
    return blocks


def _is_plain_layer(module: nn.Module) -> bool:
    """Return whether a module computes what torch's linear or convolutional layers do."""
    return any(type(module).forward is kind.forward for kind in (nn.Linear, *_CONVOLUTIONS))


def watch(block: TorchBlock, passes: LayerPasses) -> Callable[..., None]:
    """Return a forward hook that records what is needed to estimate a layer's curvature.

    Each time that a gradient flows back through the layer of `block`, the pair of the layer's
    inputs and the gradients by its outputs is appended to the list `passes`.
    """

    def after_forward(layer: nn.Module, arguments: tuple[Any, ...], output: Any) -> None:
        if not (arguments and isinstance(output, Tensor) and output.requires_grad):
            return
        if not output.numel():  # An expert in a mixture may get no rows.
            return
        inputs = _input_vectors(layer, arguments[0].detach().to(block.dtype))
        if len(block.parameters) > 1:
            inputs = functional.pad(inputs, (0, 1), value=1.0)  # The bias multiplies a constant 1.

        def after_backward(gradient: Tensor | None) -> None:
            if gradient is not None:
                if isinstance(layer, _CONVOLUTIONS):
                    gradient = gradient.movedim(-1 - len(layer.kernel_size), -1)
                passes.append(_paired(inputs, gradient.to(block.dtype), block.rows))

        output.register_hook(after_backward)

    return after_forward


def _paired(inputs: Tensor, output_gradients: Tensor, units: int) -> tuple[Tensor, Tensor]:
    """Return a layer's input vectors, and its output gradients in the same arrangement.

    Both lose their arrangement by example if their positions do not match, as when a layer pads or
    trims in a way of its own.
    """
    if inputs.ndim == 3 and output_gradients[0].numel() == inputs.shape[1] * units:
        return inputs, output_gradients.reshape(-1, inputs.shape[1], units)
    return inputs.flatten(0, -2), output_gradients.reshape(-1, units)


def _input_vectors(layer: nn.Module, inputs: Tensor) -> Tensor:
    """Return the vectors that a layer's weights multiply, along the last axis of a tensor.

    If the layer sees several positions of each example, the shape is (examples, positions,
    entries), and otherwise it is that of a matrix. For a convolution a vector is the patch under
    the kernel. If those would have too many entries, only the first examples are used.
    """
    if not isinstance(layer, _CONVOLUTIONS):
        return inputs.flatten(1, -2) if inputs.ndim > 2 else inputs.reshape(-1, inputs.shape[-1])
    dimensions = len(layer.kernel_size)
    spans = [d * (k - 1) + 1 for k, d in zip(layer.kernel_size, layer.dilation, strict=True)]
    if isinstance(layer.padding, str):
        is_same = layer.padding == "same"
        padding = [((span - 1) // 2, span // 2) if is_same else (0, 0) for span in spans]
    else:
        padding = [(side, side) for side in layer.padding]
    # Each group counts as an example of its own, so that all groups share one factor.
    patches = inputs.reshape(-1, layer.in_channels // layer.groups, *inputs.shape[-dimensions:])
    patches = functional.pad(patches, [side for sides in reversed(padding) for side in sides])
    for axis, (span, stride) in enumerate(zip(spans, layer.stride, strict=True)):
        patches = patches.unfold(2 + axis, span, stride)[..., :: layer.dilation[axis]]
    examples = max(_MOST_PATCH_ENTRIES // (layer.groups * patches[0].numel()), 1)
    patches = patches[: examples * layer.groups].movedim(1, 1 + dimensions)
    patches = patches.flatten(1 + dimensions).flatten(1, dimensions)
    # A group's patches go with only some of the outputs, so they are not kept by example.
    return patches if layer.groups == 1 else patches.flatten(0, 1)
