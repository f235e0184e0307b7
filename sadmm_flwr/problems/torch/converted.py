"""Defines the problems that `from_torch` returns."""

from typing import TypeAlias

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.frozen import FrozenArrays
from sadmm_flwr.problems.networks.reparametrized import ReparametrizedProblem
from sadmm_flwr.problems.networks.soft_targets import SoftTargetProblem


class _TorchModelState:
    """Adds a torch model's arrays to a problem: trained ones as its start, and the frozen ones."""

    weights: Array  # These are the trained parameters at the time of conversion, as a flat vector.
    frozen: FrozenArrays  # These are all other arrays of the model's `state_dict`.

    def start(self) -> Array:
        """Return the values that the model's trained parameters had when it was converted."""
        return self.weights.copy()

    def restricted(self, x: Array, places: Array) -> None:
        """Offer no smaller problem for a working set, since its start would have the wrong size."""


class DirectTorchProblem(_TorchModelState, SoftTargetProblem):
    """The loss of a torch model whose trained parameters are exactly its dense layers' arrays."""


class ReparametrizedTorchProblem(_TorchModelState, ReparametrizedProblem):
    """The loss of a torch model whose dense layers' arrays must be computed from its parameters.

    That is so if BatchNorm or frozen arrays stand among the trained layers, if an activation
    follows no Linear layer or ends the model, or if the layers are used in another order than they
    are defined in.
    """


TorchProblem: TypeAlias = DirectTorchProblem | ReparametrizedTorchProblem
