"""Reads a site's `Dataset` or `DataLoader` as batches of tensors, the same ones every time."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, WeightedRandomSampler

from sadmm_flwr.common.errors import InputError

# Unless the user names the keys, the target of a dictionary is the first of these that it has.
_USUAL_TARGET_KEYS = ("label", "labels", "target", "y")
# A `Dataset` is read in batches of this many samples. A `DataLoader` keeps its own batch size.
_BATCH_SIZE = 256


class TensorBatch(NamedTuple):
    """Holds the model's inputs and the loss's targets for a batch of samples."""

    inputs: Tensor
    targets: Tensor


class SampleKeys(NamedTuple):
    """Names the entries that hold the features and the target, in samples that are dictionaries."""

    features: list[Hashable]
    target: Hashable


def checked_keys(keys: Any) -> SampleKeys | None:
    """Check the `keys` that tell `from_torch` where dictionary samples have features and target.

    They must be a pair: one or more keys of features, and the target's key. Return them as
    `SampleKeys`, or None if none were given. Anything else raises an `InputError`.
    """
    if keys is None:
        return None
    is_ordered = isinstance(keys, Iterable) and not isinstance(keys, str | set | frozenset)
    pair = list(keys) if is_ordered else [keys]
    if not pair:
        return None
    if len(pair) != 2 or not isinstance(pair[1], Hashable):
        raise InputError(
            "keys must be a pair of the features' keys and the target's, such as (\"image\", "
            f'"label") or (["age", "dose"], "label"), not {keys!r}'
        )
    features, target = pair
    is_one_key = isinstance(features, str) or not isinstance(features, Iterable)
    return SampleKeys([features] if is_one_key else list(features), target)


def read_batches(data: Any, keys: SampleKeys | None) -> Iterator[TensorBatch]:
    """Return an iterator over the batches of a `Dataset` or `DataLoader`, with every row once.

    The loader is started at once, and draws its own random seed then. So the caller can put any
    later use of the random generators down to random transforms of the data.
    """
    return _split_batches(iter(_repeatable_loader(data)), keys)


def _split_batches(loader: Iterator[Any], keys: SampleKeys | None) -> Iterator[TensorBatch]:
    """Yield each batch as inputs and targets, and raise an `InputError` if one cannot be read."""
    try:
        for batch in loader:
            yield _split_batch(batch, keys)
    except InputError:
        raise
    except (RuntimeError, TypeError, ValueError, LookupError) as error:
        raise InputError(
            "the data must be samples of numbers, all of one shape, as in a "
            f"TensorDataset(features, targets); reading them gave {error!r}"
        ) from error


def _repeatable_loader(data: Any) -> DataLoader[Any]:
    """Return a `DataLoader` that gives the rows of `data` in the same batches every time.

    Shuffling is undone. Raise an `InputError` if `data` is a loader that skips or repeats rows.
    """
    # Each new loader gets a generator of its own, so that it does not draw from the global one.
    if not isinstance(data, DataLoader):
        if not isinstance(data, IterableDataset) and not hasattr(data, "__getitem__"):
            raise InputError(f"data must be a Dataset or a DataLoader, not {type(data).__name__}")
        return DataLoader(data, _BATCH_SIZE, generator=torch.Generator())
    _require_every_row_once(data)
    if data.batch_size is None or isinstance(data.dataset, IterableDataset):
        return data
    # Running a RandomSampler would advance the user's generator.
    rows = range(len(data.sampler)) if type(data.sampler) is RandomSampler else data.sampler
    # The rows are sorted because frozen layers round differently in other batches. The site's data
    # would then seem to have changed between rounds.
    return DataLoader(
        data.dataset,
        data.batch_size,
        sampler=sorted(rows),
        collate_fn=data.collate_fn,
        generator=torch.Generator(),
    )


def _require_every_row_once(loader: DataLoader[Any]) -> None:
    """Raise an `InputError` if the loader drops its last batch, or draws a random set of rows."""
    parts = [loader, loader.batch_sampler, loader.sampler]
    parts += [getattr(part, "sampler", None) for part in parts]  # A sampler may wrap another.
    if any(getattr(part, "drop_last", False) for part in parts):
        raise InputError(
            "the DataLoader drops its last batch (drop_last), and those rows would be lost; "
            "pass its dataset instead"
        )
    if any(map(_skips_or_repeats_rows, parts)):
        raise InputError("the DataLoader draws its rows at random; pass its dataset instead")


def _skips_or_repeats_rows(sampler: Any) -> bool:
    """Return whether a sampler draws rows at random in any other way than by shuffling them all."""
    if type(sampler) is RandomSampler and len(sampler) != len(sampler.data_source):
        return True
    return isinstance(sampler, WeightedRandomSampler) or getattr(sampler, "replacement", False)


def _split_batch(batch: Any, keys: SampleKeys | None) -> TensorBatch:
    """Split a batch, which is a pair or a dictionary, into the model's inputs and the targets."""
    if isinstance(batch, Mapping):
        return _split_dictionary(batch, keys or _default_keys(batch))
    if not isinstance(batch, Sequence) or len(batch) != 2:
        raise InputError("each sample must be a (features, target) pair or a dictionary")
    return TensorBatch(_as_tensor(batch[0]), _as_tensor(batch[1]))


def _default_keys(batch: Mapping[Any, Any]) -> SampleKeys:
    """Guess which keys of a dictionary batch hold the features and which holds the target.

    The target is the entry with a name like "label", and all other entries are features.
    """
    target = next((key for key in _USUAL_TARGET_KEYS if key in batch), "")
    return SampleKeys([key for key in batch if key != target], target)


def _split_dictionary(batch: Mapping[Any, Any], keys: SampleKeys) -> TensorBatch:
    """Return the batch's entries that `keys` names, with several features joined side by side."""
    if not keys.features or not {keys.target, *keys.features} <= batch.keys():
        raise InputError(f"the batches have the keys {list(batch)}; pass keys=(features, target)")
    parts = [_as_tensor(batch[key]) for key in keys.features]
    if len(parts) == 1:
        inputs = parts[0]
    else:
        inputs = torch.hstack([part.double().reshape(len(part), -1) for part in parts])
    return TensorBatch(inputs, _as_tensor(batch[keys.target]))


def _as_tensor(values: Any) -> Tensor:
    """Return a batch's features or targets as a tensor on the CPU, with a row for each sample."""
    if isinstance(values, list) and isinstance(values[0], Tensor):
        # Torch collates samples that are lists into one tensor for each position in the list.
        values = torch.stack(values, dim=1)
    if not isinstance(values, Tensor | np.ndarray):
        raise InputError("features and targets must be numeric; pass keys= to leave others out")
    return torch.as_tensor(values).detach().cpu()
