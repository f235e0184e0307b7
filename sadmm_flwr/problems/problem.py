"""Defines `Problem`, which is all that a site's solver knows about the site's objective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from sadmm_flwr.common.arrays import Array, Shape, as_indices, float_array
from sadmm_flwr.common.sizes import SITE_DENSE, SITE_DENSE_QUADRATIC
from sadmm_flwr.problems.program import DenseProgram, NonlinearProgram


class Problem(ABC):
    """The base class of a site's loss J_i, as a function of one flat float64 vector x.

    The vector holds the entries of the model's arrays, one array after another and each row by
    row. The loss is the sum over the site's rows, not their mean, so that the solution does not
    depend on how the rows are split over the sites.

    For a loss that neither `NetworkProblem` nor `CasadiProblem` can express, write a subclass that
    sets `shapes` and `rows` and implements `loss`, `gradient`, `hessian` and `hessian_operator`.
    All other methods and attributes have defaults. Pass an instance to `SADMMClient`.

    Attributes
    ----------
    shapes : list of tuple of int
        The shapes of the arrays that the site exchanges with the server.
    rows : int, default 1
        The number of samples behind the loss, which Flower calls the number of examples.
    quadratic : bool, default False
        Whether the Hessian is the same at every point. The site can then reuse its factorisation.
    convex : bool, default False
        Whether the loss is known to be convex, so that a stationary point is a minimum.
    layered : bool, default False
        Whether the parameters are the weights of a network with hidden layers. The server then
        measures them all on one scale, instead of giving each a scale of its own.
    separable : bool, default False
        Whether the loss may keep falling along a ray and have no minimum, as a logistic loss does
        when a plane separates the classes. A subclass that sets this must implement `margins`.
    classifier : bool, default False
        Whether a total loss below log 2 proves that every row is classified correctly.
    smooth : bool, default True
        Whether the gradient is continuous. With ReLU it is not, and need not vanish at a minimum.
    """

    shapes: list[Shape]
    rows: int = 1
    quadratic: bool = False
    convex: bool = False
    layered: bool = False
    separable: bool = False
    classifier: bool = False
    smooth: bool = True

    @property
    def size(self) -> int:
        """This is the number of values that the site exchanges, usually the model's parameters."""
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dense_up_to(self) -> int:
        """The site factorises the dense Hessian if it has at most this many parameters.

        With more, it uses conjugate gradients on `hessian_operator`, which are then faster. The
        limit is higher for a quadratic loss, whose Hessian is factorised only once.
        """
        return SITE_DENSE_QUADRATIC if self.quadratic else SITE_DENSE

    def start(self) -> Array:
        """Return the flat vector to start from if the server has none. The default is zero."""
        return np.zeros(self.size)

    @abstractmethod
    def loss(self, x: Array) -> float:
        """Return the loss, summed over the site's rows.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """

    @abstractmethod
    def gradient(self, x: Array) -> tuple[float, Array]:
        """Return the loss and its gradient.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.

        Returns
        -------
        loss : float
        gradient : array of shape (size,)
        """

    @abstractmethod
    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        """Return the loss, its gradient and its dense Hessian.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.

        Returns
        -------
        loss : float
        gradient : array of shape (size,)
        hessian : array of shape (size, size)
        """

    @abstractmethod
    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        """Return a function that multiplies a vector of shape (size,) by the Hessian at `x`.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """

    def hessian_diagonal(self, x: Array) -> Array | None:
        """Return the Hessian's diagonal, or an estimate of it, for scaling and preconditioning.

        The default returns None. Override it if the diagonal costs about as much as a gradient.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """
        return None

    def hessian_block(self, x: Array, places: Array) -> tuple[float, Array, Array]:
        """Return the loss, its whole gradient, and the Hessian for some of the parameters.

        Parameters
        ----------
        x : array of shape (size,)
            All the parameters.
        places : array of int
            The indices of the Hessian's rows and columns that are wanted.

        Returns
        -------
        loss : float
        gradient : array of shape (size,)
        block : array of shape (len(places), len(places))
        """
        x = float_array("x", x).ravel()
        indices = as_indices("places", places)
        if x.size <= self.dense_up_to:
            loss, gradient, hessian = self.hessian(x)
            return loss, gradient, hessian[np.ix_(indices, indices)]
        multiply = self.hessian_operator(x)
        block = np.empty((indices.size, indices.size))
        for row, index in enumerate(indices):
            unit_vector = np.eye(1, x.size, index)[0]
            block[row] = multiply(unit_vector)[indices]
        return *self.gradient(x), (block + block.T) / 2

    def restricted(self, x: Array, places: Array) -> "Problem | None":
        """Return a smaller problem in which only some parameters vary, or None if there is none.

        This serves speed alone: a linear model can drop the columns whose coefficients are held at
        zero. The default returns None, and the solver then evaluates the whole problem.

        Parameters
        ----------
        x : array of shape (size,)
            The values at which the other parameters are held.
        places : array of int
            The indices of the parameters that vary, in increasing order.
        """
        return None

    def row_gradients(self, x: Array) -> Iterator[Array]:
        """Yield each data row's gradient of the loss, in arrays of shape (size, rows in a batch).

        Only robust standard errors need this, and the default raises `NotImplementedError`.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """
        raise NotImplementedError

    def margins(self, ray: Array) -> Array:
        """Return how far moving the parameters by `ray` shifts each row's logit towards its label.

        If some of these margins are positive and none is negative, the direction separates the
        classes, and the loss falls for ever along it. Only a problem that sets `separable` needs
        this, and the default raises `NotImplementedError`.

        Parameters
        ----------
        ray : array of shape (size,)
            The direction of the move.
        """
        raise NotImplementedError

    def metrics(self, x: Array) -> dict[str, float]:
        """Return named means over the site's rows, such as the accuracy, for federated evaluation.

        Parameters
        ----------
        x : array of shape (size,)
            The parameters.
        """
        return {}

    @property
    def constrained(self) -> bool:
        """This is true if the problem has constraints, bounds, or variables that it does not share.

        The site then uses its solver for constrained problems.
        """
        return False

    @cached_property
    def program(self) -> NonlinearProgram:
        """This is the loss and any constraints, in the form that the constrained solver takes.

        The default has no constraints. It is needed when another site in the run has some.
        """
        return DenseProgram(self)

    @property
    def output_map(self) -> Array | None:
        """This is the matrix C if the site sends C x and keeps its variables x to itself, or None.

        A site that holds only some of the features does so, and C x is its share of the
        predictions.
        """
        return None

    def released(self, x: Array) -> Array:
        """Return the coefficients that a site with only some of the features discloses at the end.

        During the run it sends only its share of the predictions, `output_map @ x`. The default
        returns `x` itself.

        Parameters
        ----------
        x : array
            The site's solution, with one entry for each column of the `output_map`.
        """
        return x
