"""Linear, logistic and softmax models and MLPs on a site's rows: the fast derivative path."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.arrays import Array, finite_array
from sadmm_flwr.errors import InputError, require_choice
from sadmm_flwr.models.functions import LOSSES
from sadmm_flwr.models.network import Layers, Network, Sweep, accumulate
from sadmm_flwr.models.problem import Problem
from sadmm_flwr.models.second_order import HessianSum, add_product

# Entries in a block's widest temporary: small enough for the cache, large enough for NumPy.
_BLOCK_ENTRIES = 1 << 17
_FEWEST_ROWS = 128
# Entries of the sweeps that a Hessian operator may keep, so that memory does not follow the rows.
_KEPT_ENTRIES = 1 << 22


class NetworkProblem(Problem):
    """The summed loss of a linear model or an MLP on one site's rows.

    Parameters
    ----------
    features : array of shape (rows, inputs)
    targets : array of shape (rows,) or (rows, outputs)
        Numbers for "squared", 0 or 1 for "logistic", class indices from 0 for "softmax".
    loss : "squared", "logistic" or "softmax"
    classes : int
        The number of classes over all sites. Required for "softmax".
    hidden : widths of the hidden layers; none gives a linear model
    activation : "sigmoid", "tanh", "softplus", "silu", "gelu" or "identity"; one, or one a layer
    bias : whether the layers have biases; one value, or one a layer
    basis : function φ from the features to an array of shape (rows, inputs)
    seed : for the weights that `get_parameters` offers
    weights : a positive factor for each row's loss
    """

    def __init__(
        self,
        features: ArrayLike,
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
        inputs = finite_array("features", features)
        if basis is not None:
            inputs = finite_array("basis(features)", basis(inputs))
        if inputs.ndim != 2 or not inputs.size:
            raise InputError(f"features must have the shape (rows, inputs), not {inputs.shape}")
        self.rows = len(inputs)
        self._features = inputs.T if inputs.strides[0] == 8 else np.ascontiguousarray(inputs.T)
        self._targets, outputs = checked_targets(targets, self.rows, loss, classes)
        self.network = Network(
            widths=(inputs.shape[1], *hidden, outputs),
            activations=(
                (activation,) * len(hidden) if isinstance(activation, str) else tuple(activation)
            ),
            biases=(bias,) * (len(hidden) + 1) if isinstance(bias, bool) else tuple(bias),
            loss=loss,
        )
        self.shapes = self.network.shapes
        self.quadratic = loss == "squared" and not hidden
        self.convex, self.layered = not hidden, bool(hidden)
        self.separable = self.classifier = loss != "squared" and not hidden
        self._weights = checked_weights(weights, self.rows)
        self.classifier &= self._weights is None or bool(self._weights.min() >= 1)
        self._seed = seed
        self._widest = max(self.network.widths)
        self._constant_hessian: Array | None = None

    @property
    def dense_up_to(self) -> int:
        return 250 if self.network.activations else super().dense_up_to

    def start(self) -> Array:
        return self.network.initial(self._seed)

    def _blocks(self, width: int) -> Iterable[tuple[Array, Array]]:
        if (
            self.rows * width <= _BLOCK_ENTRIES
            and self.network.loss != "softmax"
            and self._weights is None
        ):
            return [(self._features, self._targets)]
        return self._cut(width)

    def _cut(self, width: int) -> Iterator[tuple[Array, Array]]:
        count = -(-self.rows // max(_FEWEST_ROWS, _BLOCK_ENTRIES // width))
        step = -(-self.rows // count)
        for start in range(0, self.rows, step):
            targets = self._targets[:, start : start + step]
            if self.network.loss == "softmax":
                targets = (targets == np.arange(self.network.widths[-1])[:, None]).astype(float)
            if self._weights is not None:
                targets = np.vstack([targets, self._weights[start : start + step]])
            yield self._features[:, start : start + step], targets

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
        width = max(self._widest, max(self.network.widths[1:]) ** 2 // 8)
        loss, gradient = self._sweep_all(x, width, total)
        hessian = total.matrix()
        if self.quadratic:
            self._constant_hessian = hessian
        return loss, gradient, hessian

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
        network, layers, diagonal = self.network, self.network.layers(x), np.zeros(x.size)
        rows, columns = np.triu_indices(network.widths[-1])
        for features, targets in self._blocks(self._widest):
            sweep = network.forward(layers, features, 1)
            network.backward(layers, sweep, targets, "hessian")
            bends = [np.array([sweep.loss_hessian[k] for k in np.flatnonzero(rows == columns)])]
            for (weights, _), slope in zip(layers[:0:-1], sweep.slopes[::-1], strict=True):
                bends.insert(0, slope**2 * (weights.T**2 @ bends[0]))
            accumulate(network.layers(diagonal), bends, [values**2 for values in sweep.inputs])
        return diagonal

    def row_gradients(self, x: Array) -> Iterator[Array]:
        """Of a linear model."""
        network, layers = self.network, self.network.layers(x)
        for features, targets in self._blocks(self.size):
            sweep = network.forward(layers, features, 1)
            network.backward(layers, sweep, targets, "gradient")
            slopes = sweep.deltas[0]
            by_weight = (slopes[:, None] * features).reshape(-1, slopes.shape[1])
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
