"""Rows that belong together, as one person's do. No split, fold or holdout parts them."""

import re

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.table import Table

_ROUNDED = re.compile(r"-?\d([.,]\d+)?[eE]\+[1-9]\d")  # a long number, once it has been a float


def numbered(ids: Array) -> Array:
    """From 0, in the order in which they first occur. So nothing depends on how ids are spelt."""
    _, firsts, codes = np.unique(ids, return_index=True, return_inverse=True)
    return firsts.argsort().argsort()[codes]


def ids_of(table: Table, place: int) -> Array:
    """From a column. A row without a value is a cluster of its own."""
    column = table.columns[place]
    if any(map(_ROUNDED.fullmatch, column.as_words().words or ())):
        raise InputError(
            f"{table.label}: the numbers in {quoted(table.names[place])} are too long to keep "
            "all their digits, so clusters could merge; store them as text"
        )
    codes = numbered(column.values)
    return np.where(column.present, codes, -1 - np.arange(len(codes)))


def deal(order: Array, clusters: Array, count: int) -> list[Array]:
    """The rows of `order` in so many parts. Each cluster goes where its first row would."""
    codes = numbered(clusters[order])
    by_cluster = codes.argsort(kind="stable")
    firsts = [own[0] for own in np.array_split(np.arange(codes.max() + 1), count)]
    return np.split(order[by_cluster], np.searchsorted(codes[by_cluster], firsts[1:]))


def shared_between(sites: list[Array]) -> bool:
    """Whether an id occurs at two of them."""
    ids = np.concatenate([np.unique(own) for own in sites])
    return len(np.unique(ids)) < len(ids)
