"""Estimates a layer's curvature from a site's first batches, in a form small enough to send.

The curvature is taken to be the Kronecker product of two covariance matrices, its factors. Only
each factor's trace and its product with a few random vectors are kept.
"""

from dataclasses import dataclass, field

from sadmm_flwr.client.kronecker.preconditioner import Matrix

_LEAST_SQUARE = 1e-30  # Dividing by a smaller square of a gradient could overflow float32.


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

    def add(self, left: Matrix, right: Matrix, weight: float) -> None:
        """Add `weight` times u vᵀ to the matrix, for each row u of `left` and row v of `right`.

        The sum must be symmetric, as it is if the two are the same.
        """
        left, right = left.reshape(-1, len(self.probes)), right.reshape(-1, len(self.probes))
        self.sketch += weight * (left.T @ (right @ self.probes))
        self.trace += weight * _inner(left, right)


class BlockFactors:
    """Accumulates the two matrices whose Kronecker product approximates a layer's curvature.

    For a layer that sees each example once, they are the covariances of its inputs and of the
    gradients by its outputs, as in K-FAC. Otherwise they are GᵀG and GGᵀ, as in Shampoo (Gupta,
    Koren and Singer, 2018). G is each example's gradient for a layer that sees many positions of
    it, as a convolution does, and the batch's gradient for any other parameter.
    """

    def __init__(self, column_probes: Matrix, row_probes: Matrix) -> None:
        self.columns, self.rows = Covariance(column_probes), Covariance(row_probes)

    def add_batch(
        self, gradient: Matrix, passes: list[tuple[Matrix, Matrix]], rows: int, to_sum: float
    ) -> None:
        """Add a batch of `rows` examples to the two covariances that estimate a layer's curvature.

        `passes` holds the layer's inputs and the gradients by its outputs, for each time that the
        batch went through it. Both have a row for each example, or else a matrix with a row for
        each of its positions. Multiplying those gradients by `to_sum` gives the ones of the batch's
        summed loss. If `passes` is empty, the weights' `gradient` of the mean loss is used instead.
        """
        if not passes:
            self._add_gradients(gradient, rows, rows**2)
        input_rows = sum(len(inputs) for inputs, _ in passes)
        for inputs, output_gradients in passes:
            if inputs.ndim == 2:
                self.columns.add(inputs, inputs, rows / input_rows)
                self.rows.add(output_gradients, output_gradients, to_sum**2)
                continue
            is_whole = len(inputs) == len(output_gradients)
            if is_whole and len(inputs) != rows and inputs.shape[1] == rows:  # Time comes first.
                inputs, output_gradients = inputs.swapaxes(0, 1), output_gradients.swapaxes(0, 1)
            kept = len(inputs)  # A large convolution records the inputs of only some examples.
            weight = to_sum**2 * len(output_gradients) / kept
            self._add_positions(inputs, output_gradients[:kept], rows / len(passes), weight)

    def _add_gradients(self, gradients: Matrix, column_trace: float, row_weight: float) -> None:
        """Add GᵀG and GGᵀ for the matrix G in `gradients`, or for each in a stack of them.

        The first is scaled to the trace `column_trace`, and the second by `row_weight`.
        """
        if (square := _inner(gradients, gradients)) > _LEAST_SQUARE:
            transposed = gradients.swapaxes(-1, -2)
            self.columns.add(gradients, gradients, column_trace / square)
            self.rows.add(transposed, transposed, row_weight)

    def _add_positions(
        self, inputs: Matrix, output_gradients: Matrix, column_trace: float, row_weight: float
    ) -> None:
        """Add GᵀG and GGᵀ for each example's gradient G, which is a sum over its positions.

        K-FAC takes the positions to be independent. They are far from that if the network averages
        over them, and its steps are then much too long. `inputs` and `output_gradients` have a
        matrix for each example. GᵀG is scaled to the trace `column_trace`, and GGᵀ by `row_weight`.
        """
        positions, columns = inputs.shape[1:]
        rows = output_gradients.shape[2]
        transposed = output_gradients.swapaxes(1, 2)
        if rows * columns <= positions * (rows + columns):
            self._add_gradients(transposed @ inputs, column_trace, row_weight)
            return
        # The gradients would take far more memory than these products between the positions.
        mixed_inputs = (output_gradients @ transposed) @ inputs
        mixed_gradients = (inputs @ inputs.swapaxes(1, 2)) @ output_gradients
        if (square := _inner(inputs, mixed_inputs)) > _LEAST_SQUARE:
            self.columns.add(inputs, mixed_inputs, column_trace / square)
            self.rows.add(output_gradients, mixed_gradients, row_weight)


def _inner(first: Matrix, second: Matrix) -> float:
    """Return the sum of the products of two arrays' entries."""
    return float(first.ravel() @ second.ravel())
