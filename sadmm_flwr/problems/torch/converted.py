"""Defines the classes that `from_torch` returns: a torch model's loss on a site's data."""

from typing import TypeAlias

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.frozen import FrozenArrays
from sadmm_flwr.problems.networks.reparametrized import ReparametrizedProblem
from sadmm_flwr.problems.networks.soft_targets import SoftTargetProblem


class _TorchModelState:
    """A mixin that stores a torch model's parameters and buffers in the `Problem` made from it.

    The trained parameters are where the optimisation starts. The rest stay unchanged, as `frozen`.
    """

    weights: Array  # These are the trained parameters at the time of conversion, as a flat vector.
    frozen: FrozenArrays  # These are all other arrays of the model's `state_dict`.

    def start(self) -> Array:
        """Return the values that the model's trained parameters had when it was converted."""
        return self.weights.copy()

    def restricted(self, x: Array, places: Array) -> None:
        """Return None, which declines to build a smaller problem in only the parameters `places`.

        A solver asks for one only to save time, and otherwise uses the whole problem. A smaller
        copy would keep the whole model's starting values, which would have the wrong size.
        """


class DirectTorchProblem(_TorchModelState, SoftTargetProblem):
    """The loss of a torch model that is a plain chain of trained Linear layers and activations.

    Its parameters serve directly as the weights and biases of this package's dense network.
    """


class ReparametrizedTorchProblem(_TorchModelState, ReparametrizedProblem):
    """The loss of a torch model, rebuilt as dense layers whose weights depend on its parameters.

    The parameters cannot serve as the weights directly if BatchNorm or untrained arrays stand among
    the trained layers, if an activation follows no Linear layer or ends the model, or if the layers
    are used in another order than they are defined in.
    """


TorchProblem: TypeAlias = DirectTorchProblem | ReparametrizedTorchProblem
