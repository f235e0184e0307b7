"""Sketches of one block's Kronecker factors, added up over a site's first batches."""

from dataclasses import dataclass, field

from sadmm_flwr.client.kronecker.preconditioner import Matrix


@dataclass
class Covariance:
    """A sum of outer products of vectors, known by its trace and its product with `probes`."""

    probes: Matrix
    sketch: Matrix = field(init=False)
    trace: float = 0.0

    def __post_init__(self) -> None:
        self.sketch = 0 * self.probes

    def add(self, vectors: Matrix, weight: float) -> None:
        """Add the outer product of each row of `vectors` with itself, times `weight`."""
        entries = vectors.ravel()
        self.sketch += weight * (vectors.T @ (vectors @ self.probes))
        self.trace += weight * float(entries @ entries)


class BlockFactors:
    """The two factors of a block's curvature, each summed over the rows seen so far.

    For a layer whose inputs and output gradients can be watched, they are the covariances of
    those, as in K-FAC. For any other block they come from the batch's gradient G, as GᵀG and GGᵀ,
    as in Shampoo (Gupta, Koren and Singer, 2018).
    """

    def __init__(self, column_probes: Matrix, row_probes: Matrix) -> None:
        self.columns, self.rows = Covariance(column_probes), Covariance(row_probes)

    def add_batch(
        self, gradient: Matrix, passes: list[tuple[Matrix, Matrix]], rows: int, to_sum: float
    ) -> None:
        """Add a batch of `rows` rows, whose gradient of the mean loss is `gradient`.

        `passes` holds the inputs and the output gradients of each use of the layer, with a row for
        each position in each example. `to_sum` turns those gradients into the summed loss's.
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
