"""Estimates a layer's curvature from a site's first batches, in a form small enough to send.

The curvature is taken to be the Kronecker product of two covariance matrices, its factors. Only
each factor's trace and its product with a few random vectors are kept.
"""

from dataclasses import dataclass, field

from sadmm_flwr.client.kronecker.preconditioner import Matrix


@dataclass
class Covariance:
    """Accumulates a sum of outer products v vᵀ, without ever forming that large matrix.

    It keeps only the matrix's `trace`, and its `sketch`, which is its product with the few random
    vectors in `probes`. A low-rank approximation can be built from those.
    """

    probes: Matrix
    sketch: Matrix = field(init=False)
    trace: float = 0.0

    def __post_init__(self) -> None:
        self.sketch = 0 * self.probes

    def add(self, vectors: Matrix, weight: float) -> None:
        """Add `weight` times v vᵀ to the accumulated matrix, for each row v of `vectors`.

        Only the matrix's trace and its product with a few random vectors are kept and updated.
        """
        entries = vectors.ravel()
        self.sketch += weight * (vectors.T @ (vectors @ self.probes))
        self.trace += weight * float(entries @ entries)


class BlockFactors:
    """Accumulates the two matrices whose Kronecker product approximates a layer's curvature.

    For a linear or convolutional layer they are the covariances of its inputs and of the gradients
    by its outputs, as in K-FAC. For any other parameter they come from the batch's gradient G, as
    GᵀG and GGᵀ, as in Shampoo (Gupta, Koren and Singer, 2018).
    """

    def __init__(self, column_probes: Matrix, row_probes: Matrix) -> None:
        self.columns, self.rows = Covariance(column_probes), Covariance(row_probes)

    def add_batch(
        self, gradient: Matrix, passes: list[tuple[Matrix, Matrix]], rows: int, to_sum: float
    ) -> None:
        """Add a batch of `rows` examples to the two covariances that estimate a layer's curvature.

        `passes` holds the layer's inputs and the gradients by its outputs, for each time that the
        batch went through it. Multiplying those gradients by `to_sum` gives the ones of the batch's
        summed loss. If `passes` is empty, the weights' `gradient` of the mean loss is used instead.
        """
        if passes:
            positions = sum(len(inputs) for inputs, _ in passes)
            for inputs, output_gradients in passes:
                self.columns.add(inputs, rows / positions)
                self.rows.add(output_gradients, to_sum**2)
            return
        entries = gradient.ravel()
        if square := float(entries @ entries):
            self.columns.add(gradient, rows / square)
            self.rows.add(gradient.T, rows**2)
