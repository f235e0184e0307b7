"""Linear, logistic and softmax models and MLPs on a site's rows: the fast derivative path."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arrays import Array, finite_array
from sadmm_flwr.common.errors import InputError, require_choice
from sadmm_flwr.common.sizes import INPUTS_BEYOND_CACHE, SITE_DENSE_NETWORK
from sadmm_flwr.problems.networks.features import (
    Features,
    by_input,
    checked_features,
    dense,
    is_sparse,
    sums_of_squares,
)
from sadmm_flwr.problems.networks.functions import LOSSES, has_kink
from sadmm_flwr.problems.networks.network import Layers, Network, Sweep, accumulate
from sadmm_flwr.problems.networks.second_order import HessianSum, add_product, linear_block
from sadmm_flwr.problems.problem import Problem

# Entries in a block's widest temporary: small enough for the cache, large enough for NumPy.
_BLOCK_ENTRIES = 1 << 17
_FEWEST_ROWS = 128
# Entries of the sweeps that a Hessian operator may keep, so that memory does not follow the rows.
_KEPT_ENTRIES = 1 << 22


class NetworkProblem(Problem):
    """The summed loss of a linear model or an MLP on one site's rows.

    Parameters
    ----------
    features : array of shape (rows, inputs); a `scipy.sparse` one stays sparse
    targets : array of shape (rows,) or (rows, outputs)
        Numbers for "squared", 0 or 1 for "logistic", class indices from 0 for "softmax".
    loss : "squared", "logistic" or "softmax"
    classes : int
        The number of classes over all sites. Required for "softmax".
    hidden : widths of the hidden layers; none gives a linear model
    activation : one name, or one a layer
        "sigmoid", "tanh", "softplus", "silu", "gelu", "relu", "leaky_relu", "elu" or "identity".
        "leaky_relu:0.2" and "elu:0.5" set the constants of those two.
    bias : whether the layers have biases; one value, or one a layer
    basis : function φ from the features to an array of shape (rows, inputs)
    seed : for the weights that `get_parameters` offers
    weights : a positive factor for each row's loss
    """

    def __init__(
        self,
        features: ArrayLike | Features,
        targets: ArrayLike,
        *,
        loss: str = "squared",
        classes: int | None = None,
        hidden: Sequence[int] = (),
        activation: str | Sequence[str] = "sigmoid",
        bias: bool | Sequence[bool] = True,
        basis: Callable[[Array], ArrayLike] | None = None,
        seed: int = 0,
        weights: ArrayLike | None = None,
    ) -> None:
        inputs = checked_features("features", features)
        if basis is not None:
            inputs = checked_features("basis(features)", basis(inputs))
        inputs = by_input(inputs)
        self.rows = inputs.shape[1]
        outputs = self._take_targets(targets, weights, loss, classes)
        network = Network(
            widths=(inputs.shape[0], *hidden, outputs),
            activations=(
                (activation,) * len(hidden) if isinstance(activation, str) else tuple(activation)
            ),
            biases=(bias,) * (len(hidden) + 1) if isinstance(bias, bool) else tuple(bias),
            loss=loss,
        )
        self._use(inputs, network)
        self.quadratic = loss == "squared" and not hidden
        self.convex, self.layered = not hidden, bool(hidden)
        self.separable = self.classifier = loss != "squared" and not hidden
        self.classifier &= self._weights is None or bool(self._weights.min() >= 1)
        self._seed = seed
        self.smooth = not any(map(has_kink, self.network.activations))

    def _use(self, features: Features, network: Network) -> None:
        self._features, self.network, self.shapes = features, network, network.shapes
        # Blocks of rows keep the features in the cache between passes, if they can fit there.
        uncached = is_sparse(features) or features.shape[0] >= INPUTS_BEYOND_CACHE
        self._widest = max(network.widths[1:] if uncached else network.widths)
        self._constant_hessian: Array | None = None
        self._constant_diagonal: Array | None = None

    def _take_targets(
        self, targets: ArrayLike, weights: ArrayLike | None, loss: str, classes: int | None
    ) -> int:
        """Keep the targets and the rows' weights, and return the number of outputs."""
        self._targets, outputs = checked_targets(targets, self.rows, loss, classes)
        self._weights = checked_weights(weights, self.rows)
        return outputs

    def _target_block(self, rows: slice) -> Array:
        """A row for each output, and below them the weights, if any."""
        targets = self._targets[:, rows]
        if self.network.loss == "softmax":
            targets = (targets == np.arange(self.network.widths[-1])[:, None]).astype(float)
        return targets if self._weights is None else np.vstack([targets, self._weights[rows]])

    @property
    def dense_up_to(self) -> int:
        return SITE_DENSE_NETWORK if self.network.activations else super().dense_up_to

    def start(self) -> Array:
        return self.network.initial(self._seed)

    def _blocks(self, width: int) -> Iterable[tuple[Features, Array]]:
        if (
            self.rows * width <= _BLOCK_ENTRIES
            and self.network.loss != "softmax"
            and self._weights is None
        ):
            return [(self._features, self._targets)]
        return self._cut(width)

    def _cut(self, width: int) -> Iterator[tuple[Features, Array]]:
        count = -(-self.rows // max(_FEWEST_ROWS, _BLOCK_ENTRIES // width))
        step = -(-self.rows // count)
        for start in range(0, self.rows, step):
            rows = slice(start, start + step)
            yield self._features[:, rows] if count > 1 else self._features, self._target_block(rows)

    def loss(self, x: Array) -> float:
        network, layers = self.network, self.network.layers(x)
        return sum(
            network.backward(layers, network.forward(layers, features), targets, "value")
            for features, targets in self._blocks(self._widest)
        )

    def _sweep_all(
        self, x: Array, width: int, hessian: HessianSum | None = None
    ) -> tuple[float, Array]:
        network, layers = self.network, self.network.layers(x)
        loss, gradient = 0.0, np.zeros(x.size)
        totals = network.layers(gradient)
        for features, targets in self._blocks(width):
            sweep = network.forward(layers, features, 2 if hessian else 1)
            loss += network.backward(layers, sweep, targets, "hessian" if hessian else "gradient")
            accumulate(totals, sweep.deltas, sweep.inputs)
            if hessian:
                hessian.add(sweep)
        return loss, gradient

    def gradient(self, x: Array) -> tuple[float, Array]:
        return self._sweep_all(x, self._widest)

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        if self._constant_hessian is not None:
            return *self.gradient(x), self._constant_hessian
        total = HessianSum(self.network, self.network.layers(x))
        width = max(*self.network.widths, max(self.network.widths[1:]) ** 2 // 8)
        loss, gradient = self._sweep_all(x, width, total)
        hessian = total.matrix()
        if self.quadratic:
            self._constant_hessian = hessian
        return loss, gradient, hessian

    def hessian_block(self, x: Array, places: Array) -> tuple[float, Array, Array]:
        if self.layered:
            return super().hessian_block(x, places)
        network, layers = self.network, self.network.layers(x)
        block = np.zeros((places.size, places.size))
        for features, targets in self._blocks(max(self._widest, places.size // 8)):
            sweep = network.forward(layers, features)
            network.backward(layers, sweep, targets, "hessian")
            block += linear_block(network, sweep, places)
        return *self.gradient(x), block

    def restricted(self, x: Array, places: Array) -> Problem | None:
        """With one output and zeros elsewhere, it is the same model on fewer columns."""
        inputs = self.network.widths[0]
        columns = places[places < inputs]
        if self.network.widths[1:] != (1,) or not columns.size or np.delete(x, places).any():
            return None
        narrow, has_bias = copy.copy(self), columns.size < places.size
        narrow._use(
            by_input(self._features[columns].T),
            replace(self.network, widths=(columns.size, 1), biases=(has_bias,)),
        )
        return narrow

    def _second_order_sweeps(self, layers: Layers, skip: int) -> Iterator[tuple[Sweep, Array]]:
        for features, targets in islice(self._blocks(self._widest), skip, None):
            sweep = self.network.forward(layers, features, 2)
            self.network.backward(layers, sweep, targets, "gradient")
            yield sweep, targets

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        network, layers = self.network, self.network.layers(x.copy())
        per_block = 4 * _BLOCK_ENTRIES * len(layers)
        kept = list(islice(self._second_order_sweeps(layers, 0), _KEPT_ENTRIES // per_block))

        def multiply(vector: Array) -> Array:
            product = np.zeros(vector.size)
            along, totals = network.layers(vector), network.layers(product)
            for sweeps in (kept, self._second_order_sweeps(layers, len(kept))):
                for sweep, targets in sweeps:
                    add_product(network, layers, sweep, targets, along, totals)
            return product

        return multiply

    def hessian_diagonal(self, x: Array) -> Array:
        """Exact for a linear model. An MLP's leaves out what one unit does through another."""
        if self._constant_diagonal is not None:
            return self._constant_diagonal.copy()
        network, layers, diagonal = self.network, self.network.layers(x), np.zeros(x.size)
        for features, targets in self._blocks(self._widest):
            sweep = network.forward(layers, features, 1)
            network.backward(layers, sweep, targets, "diagonal")
            curvature = np.array(sweep.loss_hessian)
            for index, (weights, bias) in reversed(list(enumerate(network.layers(diagonal)))):
                weights += sums_of_squares(curvature, sweep.inputs[index])
                if bias is not None:
                    bias += curvature.sum(axis=1)
                if index:
                    curvature = sweep.slopes[index - 1] ** 2 * (layers[index][0].T ** 2 @ curvature)
        if self.quadratic:
            self._constant_diagonal = diagonal.copy()
        return diagonal

    def row_gradients(self, x: Array) -> Iterator[Array]:
        """Of a linear model."""
        network, layers = self.network, self.network.layers(x)
        for features, targets in self._blocks(self.size):
            sweep = network.forward(layers, features, 1)
            network.backward(layers, sweep, targets, "gradient")
            slopes = sweep.deltas[0]
            by_weight = (slopes[:, None] * dense(features)).reshape(-1, slopes.shape[1])
            yield np.vstack([by_weight, slopes]) if network.biases[0] else by_weight

    def margins(self, ray: Array) -> Array:
        logits, labels = self.outputs(ray), self._targets[0].astype(int)
        if self.network.loss == "logistic":
            return logits[:, 0] * (2 * labels - 1)
        return (np.take_along_axis(logits, labels[:, None], axis=1) - logits).ravel()

    def outputs(self, x: Array) -> Array:
        """Predictions or logits, of shape (rows, outputs)."""
        layers = self.network.layers(x)
        blocks = self._blocks(self._widest)
        return np.hstack([self.network.forward(layers, part).outputs for part, _ in blocks]).T

    def metrics(self, x: Array) -> dict[str, float]:
        if self.network.loss == "squared":
            return {"mse": self.loss(x) / self._targets.size}
        return {"accuracy": float(np.mean(decide(self.outputs(x)) == self._targets[0]))}


def checked_weights(weights: ArrayLike | None, rows: int) -> Array | None:
    if weights is None:
        return None
    values = finite_array("weights", weights)
    if values.shape != (rows,) or values.min() <= 0:
        raise InputError(f"weights must be {rows} positive numbers, one for each row")
    return values


def decide(logits: Array) -> Array:
    """Class indices from one logit, or from one for each class."""
    return (logits[:, 0] > 0).astype(int) if logits.shape[1] == 1 else logits.argmax(axis=1)


def checked_targets(
    targets: ArrayLike, rows: int, loss: str, classes: int | None = None
) -> tuple[Array, int]:
    """The targets as (columns, rows), and the number of outputs that they need."""
    require_choice("loss", loss, LOSSES)
    values = finite_array("targets", targets)
    if values.ndim not in (1, 2) or len(values) != rows:
        raise InputError(f"targets have the shape {values.shape}, but there are {rows} rows")
    values = np.ascontiguousarray(values.reshape(rows, -1).T)
    if loss == "squared":
        return values, len(values)
    if loss == "softmax" and (classes is None or classes < 2):
        raise InputError("softmax needs classes=, the number of classes over all sites (2 or more)")
    count = classes if loss == "softmax" and classes else 2
    if len(values) != 1 or not np.isin(values, np.arange(count)).all():
        raise InputError(f"{loss} targets must be one column of class indices, 0 to {count - 1}")
    return values, count if loss == "softmax" else 1
