"""This module handles clusters: rows that belong together, such as the visits of one patient.

A cluster stays whole when rows are divided into simulated sites, folds or a test set.
"""

import re

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import quoted
from sadmm_flwr.studies.tables.table import Table

# A long id that was stored as a float looks like 1.23457E+17, and has lost its last digits.
_ROUNDED_ID = re.compile(r"-?\d([.,]\d+)?[eE]\+[1-9]\d")


def number_in_order(ids: Array) -> Array:
    """Replace ids by 0, 1, 2 and so on, in the order in which they first occur.

    The result is the same however the ids are spelt.
    """
    _, first_rows, sorted_numbers = np.unique(ids, return_index=True, return_inverse=True)
    return first_rows.argsort().argsort()[sorted_numbers]


def cluster_numbers(table: Table, index: int) -> Array:
    """Return a number for each row's cluster, from the ids in the table's column at `index`.

    A row without an id is a cluster by itself. Raise an `InputError` if the ids were rounded.
    """
    column = table.columns[index]
    if any(map(_ROUNDED_ID.fullmatch, column.as_words().words or ())):
        raise InputError(
            f"{table.label}: the numbers in {quoted(table.names[index])} are too long to keep "
            "all their digits, so clusters could merge; store them as text"
        )
    numbers = number_in_order(column.values)
    return np.where(column.present, numbers, -1 - np.arange(len(numbers)))


def split_keeping_clusters(order: Array, clusters: Array, count: int) -> list[Array]:
    """Divide the row indices in `order` into `count` parts, without splitting any cluster.

    `clusters` holds each row's cluster. The clusters are taken in the order of their first rows,
    and every part gets about the same number of them.
    """
    numbers = number_in_order(clusters[order])
    by_cluster = numbers.argsort(kind="stable")
    first_clusters = [part[0] for part in np.array_split(np.arange(numbers.max() + 1), count)]
    return np.split(order[by_cluster], np.searchsorted(numbers[by_cluster], first_clusters[1:]))


def any_at_several_sites(sites: list[Array]) -> bool:
    """Return whether any cluster occurs at more than one site, given each site's cluster ids."""
    ids = np.concatenate([np.unique(site_ids) for site_ids in sites])
    return len(np.unique(ids)) < len(ids)
