"""Writes the notes that tell the user why some terms have no estimate or no standard error."""

from collections import Counter

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.text import counted, listed
from sadmm_flwr.studies.inference.terms import Term
from sadmm_flwr.studies.model import Model

_MOST_NAMES = 12  # in one list of terms
_FEWEST_CLUSTERS = 30  # With fewer clusters, a note warns that the robust errors are too small.


def _term_names(terms: list[Term], chosen: Array | list[int]) -> str:
    """Return the names of the terms that a mask or a list of indices selects, as text for a note.

    In a multinomial model a name comes with its class, unless the term is selected in all classes.
    """
    selected = [terms[index] for index in np.arange(len(terms))[chosen]]
    unselected = Counter(term.name for term in terms) - Counter(term.name for term in selected)
    names = [term.name_with_class if unselected[term.name] else term.name for term in selected]
    return listed(list(dict.fromkeys(names)), _MOST_NAMES)


def on_collinearity(
    model: Model, terms: list[Term], collinear: Array, aliased: list[int]
) -> list[str]:
    """Return a note that names the collinear or constant terms, or no note if there are none.

    `collinear` is the mask of all terms involved, and `aliased` lists those that were dropped.
    """
    if not aliased:
        return []
    dropped = _term_names(terms, aliased)
    involved = collinear & np.array([bool(term.column) for term in terms])
    if involved.sum() == len(aliased):  # They are collinear with nothing but the intercept.
        where = " within each site that has events" if model.family.stratified else ""
        return [f"{dropped}: constant{where}, so the model has no effect for it"]
    remedy = "leave a term out" if model.preparation.formula else "--ignore leaves a column out"
    return [
        f"{_term_names(terms, involved)} are collinear, so their effects cannot be told apart and "
        f"get no standard errors; the model drops {dropped}, and the estimates of the others "
        f"include the dropped effects; {remedy}"
    ]


def on_separation(terms: list[Term], unbounded: Array) -> list[str]:
    """Return a note that names the terms with infinite estimates, which `unbounded` marks."""
    if not unbounded.any():
        return []
    return [f"no finite estimate exists for {_term_names(terms, unbounded)}"]


def on_robust_errors(
    terms: list[Term], unsupported: Array, cluster_count: int, cluster_column: str
) -> list[str]:
    """Return notes for the user on terms without a robust standard error, and on too few clusters.

    `unsupported` is the mask of those terms. `cluster_count` is 0 if the rows are independent, and
    `cluster_column` is empty if they are, or if the sites are the clusters.
    """
    notes = []
    if unsupported.any():
        if not cluster_count:
            cause = "the estimate rests on one row, or on rows without residuals"
        elif cluster_column:
            cause = "the estimate rests on one cluster, or there are too few clusters for the terms"
        else:
            cause = "without one of the sites there would be no estimate"
        notes.append(f"no robust error for {_term_names(terms, unsupported)}: {cause}")
    if cluster_column and cluster_count < _FEWEST_CLUSTERS:
        notes.append(
            f"with only {counted(cluster_count, 'cluster')} the errors are likely too small; "
            "a random intercept, or --cluster site, also works with few clusters"
        )
    return notes
