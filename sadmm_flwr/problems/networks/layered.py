"""Defines the problem of a site that fits a linear model or a multilayer perceptron to its rows."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array, as_indices, as_vector
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.sizes import INPUTS_BEYOND_CACHE, SITE_DENSE_NETWORK
from sadmm_flwr.problems.networks.features import (
    Features,
    checked_features,
    dense,
    is_sparse,
    transposed_features,
)
from sadmm_flwr.problems.networks.functions import CLASSIFICATION_LOSSES, has_kink
from sadmm_flwr.problems.networks.network import LayerArrays, Network, PassValues, add_gradient
from sadmm_flwr.problems.networks.second_order import (
    HessianAccumulator,
    add_hessian_diagonal,
    add_hessian_product,
    linear_hessian_block,
)
from sadmm_flwr.problems.networks.targets import checked_targets, checked_weights, predicted_classes
from sadmm_flwr.problems.problem import Problem

# The rows are processed in batches whose largest temporary array has about this many entries
# (1 MB). That is small enough for the processor's cache, and large enough to hide NumPy's overhead.
_BATCH_ENTRIES = 1 << 17
# However wide the network is, it is allowed batches of this many rows.
_FEWEST_BATCH_ROWS = 128
# A Hessian operator keeps about this many entries (32 MB) of its passes over the rows. It repeats
# the other passes for every product, so that its memory does not grow with the number of rows.
_KEPT_ENTRIES = 1 << 22


class NetworkProblem(Problem):
    """The loss of a linear model or a multilayer perceptron, summed over one site's rows.

    The model's arrays are each layer's weights, of the shape (units, inputs), and then its bias,
    as in torch's `state_dict`. All sites must describe the same model.

    Parameters
    ----------
    features : array-like or scipy.sparse array of shape (rows, inputs)
        The site's inputs. Sparse ones stay sparse.
    targets : array-like of shape (rows,) or (rows, outputs)
        The values to predict: any numbers for the loss "squared", one column of 0 or 1 for
        "logistic", and one column of class indices from 0 for "softmax".
    loss : {"squared", "logistic", "softmax"}, default "squared"
        The loss of one row: the squared error, or the cross-entropy of two or of more classes.
    classes : int, optional
        The number of classes over all sites. The loss "softmax" needs it, and the others ignore it.
    hidden : sequence of int, default ()
        The widths of the hidden layers. Without any, the model is linear.
    activation : str or sequence of str, default "sigmoid"
        The activation of all hidden layers, or of each: "sigmoid", "tanh", "softplus", "silu",
        "gelu", "relu", "leaky_relu", "elu" or "identity". "leaky_relu:0.2" sets the negative
        slope, and "elu:0.5" sets alpha.
    bias : bool or sequence of bool, default True
        Whether the layers have a bias, as one value for all or one for each, the last included.
    basis : callable, optional
        A function that expands the features, for example into their powers. It is called once
        with all of them, and must return the model's inputs with one row for each of theirs.
    seed : int, default 0
        The seed of the random weights that a network with hidden layers offers if the server has
        no initial parameters. A linear model offers zeros.
    weights : array-like of shape (rows,), optional
        A positive factor for each row's loss. The default is 1.

    Attributes
    ----------
    shapes : list of tuple of int
        The shapes of the model's arrays.
    rows : int
        The number of rows.
    network : Network
        The architecture, with the fields `widths`, `activations`, `biases` and `loss`.

    Raises
    ------
    InputError
        If the data hold NaN or infinity, their shapes disagree, the targets do not suit the loss,
        or an option has no valid value.

    Examples
    --------
    >>> problem = NetworkProblem([[0, 1], [1, 0], [1, 1]], [0, 1, 1], loss="logistic", hidden=[4])
    >>> problem.shapes
    [(4, 2), (4,), (1, 4), (1,)]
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
        inputs = transposed_features(_model_inputs(features, basis))
        self.rows = inputs.shape[1]
        loss = plain(loss)
        output_count = self._store_targets(targets, weights, loss, plain(classes))
        network = _checked_network(inputs.shape[0], output_count, hidden, activation, bias, loss)
        self._store_model(inputs, network)

        is_linear = not network.activations
        self._seed = 0 if is_linear else _checked_seed(seed)
        self.convex = is_linear
        self.layered = not is_linear
        self.quadratic = is_linear and loss == "squared"
        self.separable = is_linear and loss in CLASSIFICATION_LOSSES
        # A misclassified row costs log 2 or more, unless its weight is below 1.
        has_light_rows = self._weights is not None and bool(self._weights.min() < 1)
        self.classifier = self.separable and not has_light_rows
        self.smooth = not any(map(has_kink, network.activations))

    def _store_model(self, features: Features, network: Network) -> None:
        """Store the architecture, and the features with the shape (inputs, rows).

        Also work out how wide the batches' arrays will be, and forget any stored Hessian.
        """
        self._features = features
        self.network = network
        self.shapes = network.shapes
        # A batch's features should stay in the cache from the forward to the backward pass. If they
        # cannot fit there anyway, only the layers' widths limit the size of a batch.
        beyond_cache = is_sparse(features) or features.shape[0] >= INPUTS_BEYOND_CACHE
        self._entries_per_row = max(network.widths[1:] if beyond_cache else network.widths)
        self._constant_hessian: Array | None = None
        self._constant_diagonal: Array | None = None

    def _store_targets(
        self, targets: ArrayLike, weights: ArrayLike | None, loss: str, classes: int | None
    ) -> int:
        """Check and store the targets and the rows' weights, and return the number of outputs."""
        self._targets, output_count = checked_targets(targets, self.rows, loss, classes)
        self._weights = checked_weights(weights, self.rows)
        return output_count

    def _batch_targets(self, rows: slice | Array) -> Array:
        """Return the targets of the data's `rows`, as a matrix with one column for each of them.

        The matrix has a row for each of the model's outputs, so class indices become one-hot
        columns. If the data have weights, those are its last row.
        """
        targets = self._targets[:, rows]
        if self.network.loss == "softmax":
            classes = np.arange(self.network.widths[-1])
            targets = (targets == classes[:, None]).astype(float)
        return targets if self._weights is None else np.vstack([targets, self._weights[rows]])

    def _batches(self, entries_per_row: int) -> Iterable[tuple[Features, Array]]:
        """Return the features and targets in batches of rows that fit the processor's cache.

        `entries_per_row` is the width of the largest temporary array that the caller will form.
        """
        fits_at_once = self.rows * entries_per_row <= _BATCH_ENTRIES
        if fits_at_once and self.network.loss != "softmax" and self._weights is None:
            return [(self._features, self._targets)]  # This saves time on small problems.
        return self._cut_into_batches(max(_FEWEST_BATCH_ROWS, _BATCH_ENTRIES // entries_per_row))

    def _cut_into_batches(self, most_rows: int) -> Iterator[tuple[Features, Array]]:
        """Yield the features and targets in batches of similar size, with at most `most_rows`."""
        batch_count = math.ceil(self.rows / most_rows)
        batch_size = math.ceil(self.rows / batch_count)
        for start in range(0, self.rows, batch_size):
            rows = slice(start, start + batch_size)
            features = self._features[:, rows] if batch_count > 1 else self._features
            yield features, self._batch_targets(rows)

    def _layers_at(self, x: ArrayLike) -> LayerArrays:
        """Check the flat parameters `x`, and split them into each layer's weights and bias."""
        return self.network.layers(as_vector("x", x, self.network.size))

    @property
    def dense_up_to(self) -> int:
        """The site factorises the dense Hessian if it has at most this many parameters.

        The limit is lower with hidden layers, which make the Hessian costly to form.
        """
        return SITE_DENSE_NETWORK if self.network.activations else super().dense_up_to

    def start(self) -> Array:
        """Return zeros for a linear model, and otherwise random weights that depend on the seed."""
        return self.network.initial(self._seed)

    def loss(self, x: Array) -> float:
        network = self.network
        layers = self._layers_at(x)
        return sum(
            network.backward(layers, network.forward(layers, features), targets, "value")
            for features, targets in self._batches(self._entries_per_row)
        )

    def _pass_over_rows(
        self, layers: LayerArrays, entries_per_row: int, hessian: HessianAccumulator | None = None
    ) -> tuple[float, Array]:
        """Return the loss and gradient of all rows, and add their Hessian to `hessian` if given."""
        network = self.network
        order = 2 if hessian else 1
        derivatives = "hessian" if hessian else "gradient"
        loss = 0.0
        gradient = np.zeros(network.size)
        gradient_by_layer = network.layers(gradient)
        for features, targets in self._batches(entries_per_row):
            values = network.forward(layers, features, order)
            loss += network.backward(layers, values, targets, derivatives)
            add_gradient(gradient_by_layer, values.deltas, values.inputs)
            if hessian:
                hessian.add(values)
        return loss, gradient

    def gradient(self, x: Array) -> tuple[float, Array]:
        return self._pass_over_rows(self._layers_at(x), self._entries_per_row)

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        if self._constant_hessian is not None:
            return *self.gradient(x), self._constant_hessian
        layers = self._layers_at(x)
        accumulator = HessianAccumulator(self.network, layers)
        # The Hessian's temporary arrays grow with the number of pairs of units in a layer.
        widths = self.network.widths
        entries_per_row = max(*widths, max(widths[1:]) ** 2 // 8)
        loss, gradient = self._pass_over_rows(layers, entries_per_row, accumulator)
        hessian = accumulator.matrix()
        if self.quadratic:
            self._constant_hessian = hessian
        return loss, gradient, hessian

    def hessian_block(self, x: Array, places: Array) -> tuple[float, Array, Array]:
        if self.layered:
            return super().hessian_block(x, places)
        network = self.network
        x = as_vector("x", x, network.size)
        indices = as_indices("places", places)
        layers = network.layers(x)
        block = np.zeros((indices.size, indices.size))
        for features, targets in self._batches(max(self._entries_per_row, indices.size // 8)):
            values = network.forward(layers, features)
            network.backward(layers, values, targets, "hessian")
            block += linear_hessian_block(network, values, indices)
        return *self.gradient(x), block

    def restricted(self, x: Array, places: Array) -> Problem | None:
        # If a linear model with one output has zeros outside `places`, it is the same model on
        # fewer columns. No other model can drop columns.
        x = as_vector("x", x, self.network.size)
        indices = as_indices("places", places)
        columns = indices[indices < self.network.widths[0]]
        if self.network.widths[1:] != (1,) or not columns.size or np.delete(x, indices).any():
            return None
        has_bias = columns.size < indices.size
        narrow = copy.copy(self)
        narrow._store_model(
            transposed_features(self._features[columns].T),
            replace(self.network, widths=(columns.size, 1), biases=(has_bias,)),
        )
        return narrow

    def _second_order_passes(
        self, layers: LayerArrays, first_batch: int
    ) -> Iterator[tuple[PassValues, Array]]:
        """Run the network forward and backward over each batch of rows, from `first_batch` on.

        Yield each batch's targets and intermediate values. These include the activations' second
        derivatives, which products with the Hessian need.
        """
        for features, targets in islice(self._batches(self._entries_per_row), first_batch, None):
            values = self.network.forward(layers, features, order=2)
            self.network.backward(layers, values, targets, "gradient")
            yield values, targets

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        network = self.network
        layers = network.layers(as_vector("x", x, network.size).copy())
        entries_per_batch = 4 * _BATCH_ENTRIES * len(layers)  # A pass holds four arrays a layer.
        passes = self._second_order_passes(layers, first_batch=0)
        kept_passes = list(islice(passes, _KEPT_ENTRIES // entries_per_batch))

        def multiply(vector: Array) -> Array:
            direction = network.layers(as_vector("the vector", vector, network.size))
            product = np.zeros(network.size)
            totals = network.layers(product)
            for passes in (kept_passes, self._second_order_passes(layers, len(kept_passes))):
                for values, targets in passes:
                    add_hessian_product(network, layers, values, targets, direction, totals)
            return product

        return multiply

    def hessian_diagonal(self, x: Array) -> Array:
        """Return the Hessian's diagonal: exactly for a linear model, and otherwise an estimate.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """
        if self._constant_diagonal is not None:
            return self._constant_diagonal.copy()
        network = self.network
        layers = self._layers_at(x)
        diagonal = np.zeros(network.size)
        totals = network.layers(diagonal)
        for features, targets in self._batches(self._entries_per_row):
            values = network.forward(layers, features, order=1)
            network.backward(layers, values, targets, "diagonal")
            add_hessian_diagonal(layers, values, totals)
        if self.quadratic:
            self._constant_diagonal = diagonal.copy()
        return diagonal

    def row_gradients(self, x: Array) -> Iterator[Array]:
        """Yield each data row's gradient of the loss, in arrays of shape (size, rows in a batch).

        With hidden layers, the arrays cover only the first layer's parameters.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """
        network = self.network
        layers = self._layers_at(x)
        for features, targets in self._batches(self.size):
            values = network.forward(layers, features, order=1)
            network.backward(layers, values, targets, "gradient")
            for_bias = values.deltas[0]
            for_weights = (for_bias[:, None] * dense(features)).reshape(-1, for_bias.shape[1])
            yield np.vstack([for_weights, for_bias]) if network.biases[0] else for_weights

    def margins(self, ray: Array) -> Array:
        logits = self.outputs(ray)
        labels = self._targets[0].astype(int)
        if self.network.loss == "logistic":
            return logits[:, 0] * (2 * labels - 1)
        label_logits = np.take_along_axis(logits, labels[:, None], axis=1)
        return (label_logits - logits).ravel()

    def outputs(self, x: Array) -> Array:
        """Return the model's predictions or logits for the site's rows, as (rows, outputs).

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """
        layers = self._layers_at(x)
        batches = self._batches(self._entries_per_row)
        outputs = [self.network.forward(layers, features).outputs for features, _ in batches]
        return np.hstack(outputs).T

    def metrics(self, x: Array) -> dict[str, float]:
        """Return the mean squared error as "mse" or, for a classifier, the "accuracy".

        If the rows have weights, each squared error is multiplied by its row's. The accuracy
        ignores them.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """
        if self.network.loss == "squared":
            return {"mse": self.loss(x) / self._targets.size}
        return {"accuracy": float(np.mean(predicted_classes(self.outputs(x)) == self._targets[0]))}


def _model_inputs(features: Any, basis: Callable[[Array], ArrayLike] | None) -> Features:
    """Check a user's features, and pass them through the function `basis` if there is one."""
    inputs = checked_features("features", features)
    if basis is None:
        return inputs
    if not callable(basis):
        raise InputError(f"basis must be a function of the features, not a {type(basis).__name__}")
    return checked_features("basis(features)", basis(inputs))


def _checked_network(
    input_count: int, output_count: int, hidden: Any, activation: Any, bias: Any, loss: str
) -> Network:
    """Check a user's layer widths, activations and biases, and return the network they describe."""
    hidden = plain(hidden)
    if not isinstance(hidden, list):
        raise InputError(f"hidden must be a list of widths, such as [8], not {hidden!r}")
    activations = _one_for_each_layer(activation, len(hidden))
    biases = _one_for_each_layer(bias, len(hidden) + 1)
    if any(not isinstance(flag, int | float) or flag not in (0, 1) for flag in biases):
        raise InputError(f"bias must be True or False, or one of them for each layer, not {bias!r}")
    widths = (input_count, *hidden, output_count)
    return Network(widths, tuple(activations), tuple(map(bool, biases)), loss)


def _one_for_each_layer(setting: Any, layer_count: int) -> list[Any]:
    """Return a collection of settings as a list, and repeat a single one for each layer."""
    setting = plain(setting)
    return setting if isinstance(setting, list) else [setting] * layer_count


def _checked_seed(seed: Any) -> Any:
    """Return `seed` as a plain value, or raise an `InputError` if NumPy would refuse it."""
    seed = plain(seed)
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}") from None
    return seed
