"""Finds the coefficients that the data do not determine, and drops collinear ones as R does.

A term is one coefficient as the user reads it. Each function takes a `matrix` with a row for each
term, whose product with the standardised parameters gives that term. A direction is a vector of
changes to the parameters, and an array of them has one in each row.
"""

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.studies.inference.terms import Term

# A direction does not change a term if the cosine of the angle between them is smaller than this.
_NEGLIGIBLE_COSINE = 1e-5


def _cosines(matrix: Array, directions: Array) -> Array:
    """Return the cosine between each direction and each row of `matrix`, or 0 if it is tiny.

    Each row maps the parameters to one reported coefficient, so a 0 means that moving the
    parameters in that direction leaves that coefficient unchanged.
    """
    if not len(directions):
        return np.zeros((0, len(matrix)))
    norms = np.outer(np.linalg.norm(directions, axis=1), np.linalg.norm(matrix, axis=1))
    cosines = directions @ matrix.T / np.where(norms > 0, norms, 1.0)
    return np.where(np.abs(cosines) < _NEGLIGIBLE_COSINE, 0.0, cosines)


def changed_by(matrix: Array, directions: Array) -> Array:
    """Return a mask of the coefficients that change if the parameters move in any of `directions`.

    `matrix` has a row for each reported coefficient, which is that row times the parameters. If the
    data leave those directions undetermined, the mask marks the coefficients that are affected.
    """
    return np.count_nonzero(_cosines(matrix, directions), axis=0) > 0


def drop_aliased(
    terms: list[Term], matrix: Array, x: Array, collinear: Array
) -> tuple[Array, list[int]]:
    """Move the optimum `x` so that the last term of each collinear set is 0, as R's `lm` has it.

    `matrix @ x` gives the coefficients of `terms`, and the rows of `collinear` are the directions
    in which the loss does not change. Return the new parameters, and the indices of the terms that
    were set to 0, which R calls aliased. An intercept is never one.
    """
    aliased = []
    for index in reversed(np.flatnonzero(changed_by(matrix, collinear)).tolist()):
        cosines = _cosines(matrix[index : index + 1], collinear)[:, 0]
        if not (cosines.any() and terms[index].column):
            continue
        # This is a step of Gaussian elimination. One direction is used up to make the term 0, and
        # the others are adjusted so that they leave it at 0.
        best = int(np.abs(cosines).argmax())
        pivot = collinear[best] / (collinear[best] @ matrix[index])
        x = x - pivot * (x @ matrix[index])
        others = np.delete(collinear, best, axis=0)
        collinear = others - np.outer(others @ matrix[index], pivot)
        aliased.append(index)
    return x, aliased[::-1]
