"""A site's `Dataset` or `DataLoader` as batches of tensors, the same ones on every reading."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, WeightedRandomSampler

from sadmm_flwr.common.errors import InputError

Keys: TypeAlias = tuple[str | Sequence[str], str] | None

_TARGET_KEYS = ("label", "labels", "target", "y")
_BATCH = 256


def batches(data: Any, keys: Keys) -> Iterator[tuple[Tensor, Tensor]]:
    """Inputs and targets."""
    return _read(iter(_loader(data)), keys)


def _read(loader: Iterator[Any], keys: Keys) -> Iterator[tuple[Tensor, Tensor]]:
    try:
        for batch in loader:
            yield _split(batch, keys)
    except InputError:
        raise
    except (RuntimeError, TypeError, ValueError, LookupError) as error:
        raise InputError(
            "the data must be samples of numbers, all of one shape, as in a "
            f"TensorDataset(features, targets); reading them gave {error!r}"
        ) from error


def _loader(data: Any) -> DataLoader[Any]:
    # A generator of its own leaves torch's global one alone.
    if not isinstance(data, DataLoader):
        if not isinstance(data, IterableDataset) and not hasattr(data, "__getitem__"):
            raise InputError(f"data must be a Dataset or a DataLoader, not {type(data).__name__}")
        return DataLoader(data, _BATCH, generator=torch.Generator())
    _require_every_row_once(data)
    if data.batch_size is None or isinstance(data.dataset, IterableDataset):
        return data
    # Running a RandomSampler would advance the user's own generator.
    rows = range(len(data.sampler)) if type(data.sampler) is RandomSampler else data.sampler
    # A frozen front rounds differently in other batches, and the data would seem to have changed.
    return DataLoader(
        data.dataset,
        data.batch_size,
        sampler=sorted(rows),
        collate_fn=data.collate_fn,
        generator=torch.Generator(),
    )


def _require_every_row_once(loader: DataLoader[Any]) -> None:
    samplers = [loader, loader.batch_sampler, loader.sampler]
    samplers += [getattr(sampler, "sampler", None) for sampler in samplers]
    if any(getattr(sampler, "drop_last", False) for sampler in samplers):
        raise InputError(
            "the DataLoader drops its last batch (drop_last), and those rows would be lost; "
            "pass its dataset instead"
        )
    for sampler in samplers:
        some = type(sampler) is RandomSampler and len(sampler) != len(sampler.data_source)
        if (
            some
            or isinstance(sampler, WeightedRandomSampler)
            or getattr(sampler, "replacement", False)
        ):
            raise InputError("the DataLoader draws its rows at random; pass its dataset instead")


def _split(batch: Any, keys: Keys) -> tuple[Tensor, Tensor]:
    if isinstance(batch, Mapping):
        target = keys[1] if keys else next((key for key in _TARGET_KEYS if key in batch), "")
        inputs = keys[0] if keys else [key for key in batch if key != target]
        inputs = [inputs] if isinstance(inputs, str) else inputs
        if not inputs or not {target, *inputs} <= batch.keys():
            raise InputError(
                f"the batches have the keys {list(batch)}; pass keys=(features, target)"
            )
        parts = [_tensor(batch[key]) for key in inputs]
        if len(parts) > 1:
            parts = [torch.hstack([part.double().reshape(len(part), -1) for part in parts])]
        return parts[0], _tensor(batch[target])
    if not isinstance(batch, Sequence) or len(batch) != 2:
        raise InputError("each sample must be a (features, target) pair or a dictionary")
    return _tensor(batch[0]), _tensor(batch[1])


def _tensor(values: Any) -> Tensor:
    if isinstance(values, list) and isinstance(values[0], Tensor):
        values = torch.stack(values, dim=1)  # the default collation turns a list inside out
    if not isinstance(values, Tensor | np.ndarray):
        raise InputError("features and targets must be numeric; pass keys= to leave others out")
    return torch.as_tensor(values).detach().cpu()
