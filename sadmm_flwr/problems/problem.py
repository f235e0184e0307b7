"""What the local solver needs to know about a site's objective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape
from sadmm_flwr.common.sizes import SITE_DENSE, SITE_DENSE_QUADRATIC
from sadmm_flwr.problems.program import DenseProgram, Program


class Problem(ABC):
    """A site's loss J_i, as a function of one flat float64 vector."""

    shapes: list[Shape]  # of the arrays that the site exchanges
    rows: int = 1
    quadratic: bool = False  # the Hessian is the same everywhere
    convex: bool = False  # known to be, so that a stationary point is a minimum
    layered: bool = False  # a network's weights, which all have one unit
    separable: bool = False  # the loss may fall for ever along a ray; see `margins`
    classifier: bool = False  # a loss below log 2 means that every row is classed rightly
    smooth: bool = True  # False if the gradient jumps, as at ReLU's kink

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dense_up_to(self) -> int:
        """Past this size conjugate gradients are faster. A constant Hessian is factorised once."""
        return SITE_DENSE_QUADRATIC if self.quadratic else SITE_DENSE

    def start(self) -> Array:
        """The point to start from when the server has none."""
        return np.zeros(self.size)

    @abstractmethod
    def loss(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array) -> tuple[float, Array]:
        """The loss and its gradient."""

    @abstractmethod
    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        """The loss, its gradient and its dense Hessian."""

    @abstractmethod
    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        """The map from a vector to its product with the Hessian at `x`."""

    def hessian_diagonal(self, x: Array) -> Array | None:
        """The diagonal, or an estimate of it, if it costs about as much as a gradient."""
        return None

    def hessian_block(self, x: Array, places: Array) -> tuple[float, Array, Array]:
        """The loss, its whole gradient, and the Hessian's rows and columns `places`."""
        if x.size <= self.dense_up_to:
            loss, gradient, hessian = self.hessian(x)
            return loss, gradient, hessian[np.ix_(places, places)]
        multiply, block = self.hessian_operator(x), np.empty((places.size, places.size))
        for row, place in enumerate(places):
            block[row] = multiply(np.eye(1, x.size, place)[0])[places]
        return *self.gradient(x), (block + block.T) / 2

    def restricted(self, x: Array, places: Array) -> "Problem | None":
        """The loss as a function of the parameters `places` alone, with the others as in `x`.

        Only for speed, where a model can leave out the columns outside a working set.
        """
        return None

    def row_gradients(self, x: Array) -> Iterator[Array]:
        """Each row's share of the gradient, in blocks of shape (size, rows), for robust errors."""
        raise NotImplementedError

    def margins(self, ray: Array) -> Array:
        """For a `separable` loss: what a move by `ray` gains, in logits, in each of its terms."""
        raise NotImplementedError

    def metrics(self, x: Array) -> dict[str, float]:
        """Means over the site's rows, for federated evaluation."""
        return {}

    @property
    def constrained(self) -> bool:
        """Whether the `program` has constraints, bounds or private variables."""
        return False

    @cached_property
    def program(self) -> Program:
        return DenseProgram(self)

    @property
    def output_map(self) -> Array | None:
        """The matrix C of a site that exchanges C x and keeps x to itself."""
        return None

    def released(self, x: Array) -> Array:
        """What a site with an `output_map` hands over when the run ends."""
        return x
