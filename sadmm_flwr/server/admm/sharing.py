"""Defines sharing problems, in which each site has its own variable and their sum has a cost.

They minimise Σ_i f_i(x_i) + g(Σ_i x_i), for the sites' losses f_i and the shared cost g. The
server's step of ADMM is that of Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization
and statistical learning via the alternating direction method of multipliers" (2011), section 7.3,
with a ρ for each site and entry. Their section 8.3 has the case of split features.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.client.solver import LocalSolver
from sadmm_flwr.common.arguments import is_instance_of, plain
from sadmm_flwr.common.arrays import Array, Shape, finite_array, flatten, float_array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.problems.casadi_problem import symbolic_model_of
from sadmm_flwr.problems.networks.functions import loss_kernel
from sadmm_flwr.problems.networks.targets import checked_targets
from sadmm_flwr.problems.problem import Problem
from sadmm_flwr.problems.symbolic.model import digest_of
from sadmm_flwr.protocol.replies import ProximalReply
from sadmm_flwr.protocol.requests import ProximalRequest, StepKind, StepOptions
from sadmm_flwr.server.admm.coupling import Coupling
from sadmm_flwr.server.admm.site_iterates import PrimalDualPairs, SiteIterates

_MOST_NEWTON_STEPS = 200  # for the proximal step of a `SharedLoss`
_LEAST_CURVATURE = 1e-12  # This keeps that step finite where a logistic loss is flat.


class Sharing(Coupling):
    """In a sharing problem each site has its own variable x_i, and a cost depends on their sum."""

    shared = False
    size: int | None = None  # the length of x_i, if the coupling determines it
    # These are its shape or its shapes by name, if the coupling determines them.
    _shapes: Shape | dict[str, Shape] | None = None

    def require_fit(self, shapes: Mapping[str, Shape] | None) -> None:
        """Raise an `InputError` unless the coupling is about the sites' named variables.

        Parameters
        ----------
        shapes : dict of str to tuple of int, or None
            The shapes of those variables by name, or None if the sites have not named them.
        """
        own = self._shapes
        if shapes is None:
            if isinstance(own, dict):
                raise InputError("the coupling names its variables, so the sites must do so too")
            return
        if own is None or (own == shapes if isinstance(own, dict) else [own] == [*shapes.values()]):
            return
        raise InputError(
            f"the sites share variables of the shapes {dict(shapes)}, but the coupling has {own}; "
            "give it a dictionary with the same names and shapes"
        )

    @abstractmethod
    def settle(self, wish: Array, stiffness: Array) -> Array:
        """Return the total w that minimises g(w) + ½ Σ_j stiffness_j (w_j − wish_j)².

        This is the proximal operator of the shared cost g.

        Parameters
        ----------
        wish : numpy.ndarray of shape (n,)
            The total that the sites would choose if g were zero, Σ_i (x_i + λ_i/ρ_i).
        stiffness : numpy.ndarray of shape (n,)
            The positive weights of the proximal term, 1 / Σ_i (1/ρ_i).

        Returns
        -------
        numpy.ndarray of shape (n,)
            The total that the sites' next targets add up to.
        """

    def settle_slopes(self, wish: Array, stiffness: Array, changes: Array) -> Array:
        """Return how the sites' best total changes if a row of `changes` is added to `wish`.

        That total is the result of `settle`, the proximal operator of the shared cost at `wish`.
        Anderson acceleration needs these changes.

        Parameters
        ----------
        wish : numpy.ndarray of shape (n,)
            The center of the proximal term, as for `settle`.
        stiffness : numpy.ndarray of shape (n,)
            The weights of the proximal term, as for `settle`.
        changes : numpy.ndarray of shape (directions, n)
            The changes to `wish`.

        Returns
        -------
        numpy.ndarray of shape (directions, n)
            The changes of the total, exactly or to first order.
        """
        moved = [self.settle(wish + change, stiffness) for change in changes]
        return np.array(moved) - self.settle(wish, stiffness)

    def identity(self) -> float | str:
        """Return a fingerprint by which a checkpoint notices that the shared cost has changed.

        Returns
        -------
        float or str
            By default a number that `settle` gives, always for the same arguments.
        """
        point = 0.5 + 0.25 * np.sin(np.arange(self.size or 1))
        return float(f"{self.settle(point, np.ones(point.size)) @ point:.6g}")

    def _targets_and_prices(self, pairs: PrimalDualPairs, rho: Array) -> tuple[Array, Array]:
        """Return the point that ADMM pulls each site towards next, and the shared total's prices.

        The prices shift each site's preferred point, so that these add up to the total that is best
        for the shared cost. At the optimum, they are the marginal cost of every site.
        """
        preferred = pairs.points - pairs.gradients / rho
        total = preferred.sum(axis=0)
        inverse_rho = (1 / rho).sum(axis=0)
        prices = (self.settle(total, 1 / inverse_rho) - total) / inverse_rho
        return preferred + prices / rho, prices

    def collect(self, pairs: PrimalDualPairs, rho: Array) -> Array:
        return self._targets_and_prices(pairs, rho)[0]

    def slopes(
        self, pairs: PrimalDualPairs, targets: Array, changes: PrimalDualPairs, rho: Array
    ) -> Array:
        total = (pairs.points - pairs.gradients / rho).sum(axis=0)
        inverse_rho = (1 / rho).sum(axis=0)
        moves = changes.points - changes.gradients / rho
        total_moves = moves.sum(axis=1)
        settled_moves = self.settle_slopes(total, 1 / inverse_rho, total_moves)
        price_changes = (settled_moves - total_moves) / inverse_rho
        return moves + price_changes[:, None] / rho

    def progress(self, pairs: PrimalDualPairs, targets: Array, rho: Array) -> Array:
        step = targets - pairs.points
        return np.asarray(step - step.sum(axis=0) / (1 / rho).sum(axis=0) / rho)

    def describe(
        self, targets: Array, ledger: SiteIterates, released: dict[str, Array]
    ) -> dict[str, Any]:
        if not ledger.sites:
            return {"parameters": targets[0]}
        coefficients = {site: released[site] for site in ledger.sites if site in released}
        return {
            # The sites' own solutions, unlike the targets, meet their private constraints.
            "parameters": ledger.points.sum(axis=0),
            "allocations": dict(zip(ledger.sites, ledger.points.copy(), strict=True)),
            "prices": self._targets_and_prices(ledger.pairs(), ledger.rho)[1],
            "coefficients": coefficients or None,
        }


def _entries_and_shapes(
    argument: str, given: Any, read: Callable[[str, Any], Array]
) -> tuple[Array, Shape | dict[str, Shape] | None]:
    """Return a total's entries in the sites' order, and its shapes unless it is one number."""

    def as_array(values: Any) -> Array:
        # CasADi stores even one number as a matrix.
        return read(argument, plain(values) if is_instance_of(values, "casadi.DM") else values)

    if not isinstance(given, Mapping):
        array = as_array(given)
        return array.flatten(), array.squeeze().shape if array.ndim else None
    if not (given and all(isinstance(name, str) for name in given)):
        raise InputError(f"{argument} must have one name or more, each of them text")
    arrays = {name: as_array(given[name]).squeeze() for name in sorted(given)}
    return flatten(list(arrays.values())), {name: each.shape for name, each in arrays.items()}


class FixedTotal(Sharing):
    """Requires the sites' variables to add up to a given total, as a strategy's `coupling`.

    The run then minimises Σ_i f_i(x_i) subject to Σ_i x_i = total. Its result has each site's x_i
    in `allocations`, and the marginal cost of the total in `prices`.

    Parameters
    ----------
    total : float, array_like or dict, default 0.0
        What the variables must add up to, such as the demand in a dispatch problem. One number
        applies to every entry. The default of zero gives an exchange problem. Several named
        variables need a dictionary with the same names and shapes.

    Raises
    ------
    InputError
        If `total` holds anything but finite numbers.
    """

    def __init__(self, total: ArrayLike | Mapping[str, ArrayLike] = 0.0) -> None:
        self._total, self._shapes = _entries_and_shapes("total", total, finite_array)
        self.size = None if self._shapes is None else self._total.size

    def settle(self, wish: Array, stiffness: Array) -> Array:
        return np.broadcast_to(self._total, wish.shape)

    def value(self, targets: Array) -> float:
        return 0.0


class TotalAtMost(Sharing):
    """Keeps the sum of the sites' variables within a limit, as a strategy's `coupling`.

    The run then minimises Σ_i f_i(x_i) subject to Σ_i x_i ≤ limit. Its result has each site's x_i
    in `allocations`. `prices` is how the sites' total cost changes with each entry of the limit, so
    it is zero where there is room left, and else negative.

    Parameters
    ----------
    limit : float, array_like or dict
        What the variables may add up to at most, such as a line's capacity. One number applies to
        every entry, and infinity means no limit. Several named variables need a dictionary with the
        same names and shapes.

    Raises
    ------
    InputError
        If `limit` holds NaN or minus infinity.
    """

    def __init__(self, limit: ArrayLike | Mapping[str, ArrayLike]) -> None:
        self._limit, self._shapes = _entries_and_shapes("limit", limit, float_array)
        if not (self._limit > -np.inf).all():
            raise InputError("limit must hold numbers, and neither NaN nor minus infinity")
        self.size = None if self._shapes is None else self._limit.size

    def settle(self, wish: Array, stiffness: Array) -> Array:
        return np.minimum(wish, self._limit)

    def value(self, targets: Array) -> float:
        return 0.0

    def identity(self) -> str:
        return f"at most {digest_of(self._limit)}"


class SharedCost(Sharing):
    """Adds a cost that depends on the sum of the sites' variables, as a strategy's `coupling`.

    The run then minimises Σ_i f_i(x_i) + g(Σ_i x_i). Its result has each site's x_i in
    `allocations`, and the sites' common marginal cost in `prices`.

    Parameters
    ----------
    cost : CasadiProblem
        The convex cost g, whose variable stands for the sum. It may have constraints, bounds,
        parameters and `local` variables, such as a peak. Only the server evaluates it. If the sites
        share several named variables or a named matrix, it must have the same names and shapes.

    Raises
    ------
    InputError
        If `cost` is not a problem.
    """

    def __init__(self, cost: Problem) -> None:
        if not isinstance(cost, Problem):
            raise InputError(f"the shared cost must be a CasadiProblem, not {type(cost).__name__}")
        self._cost = cost
        self.solver = LocalSolver(cost)
        self.size = cost.size
        self._shapes = () if cost.size == 1 else (cost.size,)
        if (model := symbolic_model_of(cost)) is not None and model.shared.names is not None:
            self._shapes = model.shared.shapes_by_name
        self._has_private_variables = bool(cost.constrained and cost.program.private_count)
        self._last_loss = 0.0  # This is the cost of the total that `settle` has last returned.

    def settle(self, wish: Array, stiffness: Array) -> Array:
        exact = StepOptions(tolerance=0.0)
        request = ProximalRequest(wish, StepKind.SENSITIVITY, stiffness, options=exact)
        reply = self.solver.answer(request)
        assert isinstance(reply, ProximalReply)
        self._last_loss = reply.loss
        return reply.point

    def model_digest(self) -> str | None:
        """Return a hash of the cost's constraints and parameters, if it has any."""
        model = symbolic_model_of(self._cost)
        if model is None or not (self._cost.constrained or model.parameters.layout.size):
            return None
        return model.digest + digest_of(model.parameters.latest())

    def value(self, targets: Array) -> float:
        if self._has_private_variables:  # Their values are known only from a solve.
            return self._last_loss
        return self._cost.loss(targets.sum(axis=0))


class SharedLoss(Sharing):
    """Fits a linear model whose columns are split over the sites, as a strategy's `coupling`.

    Each site holds a `FeatureBlock` of the same rows, and contributes its part of every prediction.
    The server holds the targets, and evaluates the loss of the summed parts. The run's result has
    each site's weights in `coefficients`, and the `intercept`.

    Parameters
    ----------
    targets : array_like of shape (rows,) or (rows, 1)
        The outcome of each row, in the order of the sites' rows. For the logistic loss it is 0 or
        1.
    loss : {"squared", "logistic"}, default "squared"
        The loss, which is summed over the rows.
    intercept : bool, default True
        Whether the server also fits an intercept, which has no penalty.

    Raises
    ------
    InputError
        If the targets are not one column of finite numbers, or do not suit the loss.
    """

    has_sensitivities = False

    def __init__(self, targets: ArrayLike, loss: str = "squared", intercept: bool = True) -> None:
        values = finite_array("targets", targets)
        loss = plain(loss)
        intercept = plain(intercept)
        is_one_column = values.size > 0 and values.shape in ((values.size,), (values.size, 1))
        if loss not in ("squared", "logistic") or not is_one_column:
            raise InputError("split features need one target column and a squared or logistic loss")
        if intercept not in (True, False):
            raise InputError(f"intercept must be True or False, not {intercept!r}")
        self._targets = checked_targets(values, values.size, loss)[0][0]
        if loss == "logistic" and intercept and np.ptp(self._targets) == 0:
            raise InputError("the targets hold one class only")
        self._loss = loss
        self._intercept = bool(intercept)
        self.size = self._targets.size

    def _loss_and_derivatives(self, predictions: Array) -> list[Array]:
        """Return each row's loss, and its first and second derivatives by the row's prediction."""
        return loss_kernel(self._loss, 1, "hessian")([predictions, self._targets])

    def settle(self, wish: Array, stiffness: Array) -> Array:
        predictions, intercept = self._fit(wish, stiffness)
        return predictions - intercept

    def settle_slopes(self, wish: Array, stiffness: Array, changes: Array) -> Array:
        predictions, _ = self._fit(wish, stiffness)
        curvature = np.maximum(self._loss_and_derivatives(predictions)[2], _LEAST_CURVATURE)
        response = stiffness / (curvature + stiffness)  # of a prediction, to its entry of `wish`
        if not self._intercept:
            return changes * response
        intercept_changes = -(changes @ (curvature * response) / (curvature @ response))[:, None]
        return (changes + intercept_changes) * response - intercept_changes

    def _fit(self, center: Array, rho: Array | None) -> tuple[Array, float]:
        """Take the server's ADMM step for a linear model whose columns are split over the sites.

        Return the predictions u and the intercept b that minimise ℓ(u) + ½ ρ ‖u − b − center‖². So
        u lowers ℓ, the loss summed over the rows, and stays near `center`, the sum of the sites'
        parts of the predictions. If `rho` is None, u − b is fixed at `center`, and only the
        intercept is fitted. The method is Newton's, with a backtracking line search.
        """
        slack = np.zeros(center.size)  # u − b − center
        intercept = 0.0
        weight = 0.0 if rho is None else rho

        def objective(slack: Array, intercept: float) -> float:
            losses = self._loss_and_derivatives(center + slack + intercept)[0]
            return float((losses + 0.5 * weight * slack**2).sum())

        for _ in range(_MOST_NEWTON_STEPS):
            _, slope, curvature = self._loss_and_derivatives(center + slack + intercept)
            curvature = np.maximum(curvature, _LEAST_CURVATURE)
            inverse = 0.0 if rho is None else 1 / (curvature + rho)
            gradient = slope + weight * slack
            shift = 0.0
            if self._intercept:  # Its step comes from the Schur complement of the diagonal block.
                reduced_gradient = (slope - curvature * inverse * gradient).sum()
                shift = -reduced_gradient / (curvature * (1 - curvature * inverse)).sum()
            move = -inverse * (gradient + curvature * shift)
            ceiling = objective(slack, intercept) * (1 + 1e-13)
            length = 1.0
            while (
                objective(slack + length * move, intercept + length * shift) > ceiling
                and length > 1e-15
            ):
                length /= 2
            slack = slack + length * move
            intercept = intercept + length * shift
            if np.abs(move).max() + abs(shift) <= 1e-9 * (1 + np.abs(center + slack).max()):
                break
        return center + slack + intercept, intercept

    def value(self, targets: Array) -> float:
        predictions, _ = self._fit(targets.sum(axis=0), None)
        return float(self._loss_and_derivatives(predictions)[0].sum())

    def describe(
        self, targets: Array, ledger: SiteIterates, released: dict[str, Array]
    ) -> dict[str, Any]:
        fields = super().describe(targets, ledger, released)
        _, intercept = self._fit(fields["parameters"], None)
        return fields | {"intercept": float(intercept)}
