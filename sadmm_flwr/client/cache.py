"""Holds all that a site keeps between rounds, which is mainly its last solution and Hessian.

They only save work. A site that has lost them solves its next round's problem from scratch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.client.hessian import DenseHessian, Eigendecomposition, SiteHessian
from sadmm_flwr.client.steps import SiteIterate
from sadmm_flwr.common.arrays import Array


@dataclass
class SiteCache:
    """Holds a site's last solution and Hessian, which it keeps from one round to the next.

    With them it can reach the next round's solution by a few Newton steps, instead of a full solve.
    """

    run: str | None = None  # This identifies the run that the cache belongs to.
    fingerprint: float | None = None  # This number changes when the site's data do.
    solution: SiteIterate | None = None  # This solved the last round's subproblem.
    hessian: SiteHessian | None = None
    hessian_point: Array | None = None  # The Hessian was evaluated at these parameters.
    secant_pair: Array | None = None  # Its two rows are the last step and the change of ∇J_i.
    # This is the largest ‖Δ∇J_i‖ / ‖Δx‖ seen so far, which linearised ADMM takes for its μ.
    lipschitz_estimate: float | None = None
    parameters: Array | None = None  # A CasADi model's parameters keep these values in the run.
    model_digest: str | None = None  # This changes with that model, but not with its parameters.

    def to_arrays(self) -> dict[str, Array]:
        """Return the cache as named arrays, which Flower can keep from one message to the next."""
        values: dict[str, Any] = {"fingerprint": self.fingerprint, "slope": self.lipschitz_estimate}
        values["parameters"] = self.parameters
        for name, text in (("run", self.run), ("model", self.model_digest)):
            if text:
                values[name] = np.array(list(text.encode()), dtype=np.uint8)
        if self.solution is not None:
            values["x"] = self.solution.x
            values["loss"] = self.solution.loss
            values["gradient"] = self.solution.gradient
            values["multipliers"] = self.solution.multipliers
        if isinstance(self.hessian, DenseHessian):
            values["hessian"] = self.hessian.matrix
            values["secant"] = self.secant_pair
            if self.hessian.decomposition is not None:
                values["rho"], values["values"], values["vectors"] = self.hessian.decomposition
        return {name: np.atleast_1d(value) for name, value in values.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "SiteCache":
        """Rebuild a cache from the arrays that `to_arrays` returned."""

        def number(name: str) -> float | None:
            return float(arrays[name][0]) if name in arrays else None

        def text(name: str) -> str | None:
            return arrays[name].tobytes().decode() if name in arrays else None

        cache = cls(
            run=text("run"),
            parameters=arrays.get("parameters"),
            model_digest=text("model"),
            fingerprint=number("fingerprint"),
            secant_pair=arrays.get("secant"),
            lipschitz_estimate=number("slope"),
        )
        if "x" in arrays:
            cache.solution = SiteIterate(
                arrays["x"], float(arrays["loss"][0]), arrays["gradient"], arrays.get("multipliers")
            )
        if "hessian" in arrays:
            cache.hessian = DenseHessian(arrays["hessian"])
            if "rho" in arrays:
                cache.hessian.decomposition = Eigendecomposition(
                    arrays["rho"], arrays["values"], arrays["vectors"]
                )
        return cache
