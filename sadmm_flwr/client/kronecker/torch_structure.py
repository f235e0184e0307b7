"""Matches a torch model's parameters and buffers with the arrays that the server holds."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from sadmm_flwr.client.kronecker.torch_blocks import TorchBlock
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.protocol.blocks import Block, Structure, shapes_checksum


def exchanged_names(model: nn.Module, sent_names: Sequence[str], checksum: int) -> list[str]:
    """Return, for each array that the server sends, its name in the torch model's `state_dict`.

    A project may exchange its `state_dict`, its parameters, or only those that it trains, with
    their names (`sent_names`) or without. The first of these lists whose shapes give the server's
    `checksum` is taken. Raise an `InputError` if none does.
    """
    state = model.state_dict(keep_vars=True)
    candidates = (
        list(sent_names),
        list(state),
        [name for name, _ in model.named_parameters()],
        [name for name, parameter in model.named_parameters() if parameter.requires_grad],
    )
    for names in candidates:
        tensors = [state.get(name) for name in names]
        shapes = [tuple(tensor.shape) for tensor in tensors if isinstance(tensor, Tensor)]
        if len(shapes) == len(names) and shapes_checksum(shapes) == checksum:
            return names
    raise InputError(
        "the server's arrays are neither this model's state_dict nor its parameters; "
        "give SiteOptimizer the model that they were loaded into"
    )


class ExchangedArrays:
    """Matches a site's torch model with the server's list of arrays, whose `names` are given.

    It finds where in that list the trained parameters in `blocks` are, and which buffers training
    changes. It raises an `InputError` if the model trains a parameter that the server lacks.
    """

    def __init__(self, model: nn.Module, names: list[str], blocks: Sequence[TorchBlock]) -> None:
        self._model, self._names, self._blocks = model, names, blocks
        self._indices: dict[Tensor, list[int]] = {}  # A tied parameter has several.
        for index, tensor in enumerate(self._tensors()):
            self._indices.setdefault(tensor, []).append(index)
        trained = (item for item in model.named_parameters() if item[1].requires_grad)
        if unsent := [name for name, p in trained if p.numel() and p not in self._indices]:
            raise InputError(
                f"the model trains {listed(unsent)}, which the server does not hold; "
                "add them to the initial arrays, or set their requires_grad to False"
            )
        self._buffers_before = {
            index: tensor.detach().clone()
            for index, tensor in enumerate(self._tensors())
            if not isinstance(tensor, nn.Parameter)
        }

    def _tensors(self) -> list[Tensor]:
        state = self._model.state_dict(keep_vars=True)
        return [state[name] for name in self._names]

    def structure(self) -> Structure:
        """Describe for the server which of its arrays this site trains, grouped by layer.

        The result also says which arrays are shared weights, and whether BatchNorm is in use. It
        lists no buffers, since only training shows which of them change.
        """
        blocks, ties = [], []
        for block in self._blocks:
            indices = [self._indices[parameter] for parameter in block.parameters]
            ties += [(copy, first) for first, *copies in indices for copy in copies]
            firsts = tuple(each[0] for each in indices)
            is_layer = block.parameters[0].ndim > 1
            blocks.append(Block(firsts, block.rows, tuple(block.widths), is_layer))
        has_batch_norm = any(
            isinstance(module, nn.modules.batchnorm._BatchNorm) and module.training
            for module in self._model.modules()
        )
        return Structure(tuple(blocks), tuple(ties), has_batch_norm=has_batch_norm)

    def buffers(self, indices: Iterable[int]) -> dict[int, Tensor]:
        """Return the model's buffers that have these `indices` among the server's arrays."""
        tensors = self._tensors()
        return {index: tensors[index] for index in indices if index in self._buffers_before}

    def changed_buffers(self) -> dict[int, Tensor]:
        """Return the buffers that training has changed, such as BatchNorm's, to be averaged.

        The keys are their indices among the server's arrays. If one buffer of a layer has changed,
        all of that layer's finite ones count, so that all sites send the same ones.
        """
        tensors, layers = self._tensors(), [name.rpartition(".")[0] for name in self._names]
        changed = {
            index
            for index, before in self._buffers_before.items()
            if not torch.equal(before, tensors[index])
        }
        changed_layers = {layers[index] for index in changed}
        return {
            index: tensors[index]
            for index in self._buffers_before
            if layers[index] in changed_layers and bool(tensors[index].isfinite().all())
        }
