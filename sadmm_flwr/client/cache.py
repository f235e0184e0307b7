"""All that a site keeps between rounds. Losing it costs one exact solve, and nothing else."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sadmm_flwr.client.curvature import Curvature, DenseCurvature
from sadmm_flwr.client.steps import Point
from sadmm_flwr.common.arrays import Array


@dataclass
class Cache:
    run: str | None = None  # the run and the data that it belongs to
    fingerprint: float | None = None
    point: Point | None = None  # the last solution
    curvature: Curvature | None = None
    taken_at: Array | None = None  # where the curvature is from
    secant: Array | None = None  # the last step, and the change of ∇J_i along it
    slope: float | None = None  # the automatic μ of `ladmm`: the steepest change of ∇J_i seen

    def to_arrays(self) -> dict[str, Array]:
        """For a client that lives for one message."""
        values: dict[str, Any] = {"fingerprint": self.fingerprint, "slope": self.slope}
        values["run"] = self.run and np.array(list(self.run.encode()), dtype=np.uint8)
        if point := self.point:
            values |= {"x": point.x, "loss": point.loss, "gradient": point.gradient}
            values["multipliers"] = point.multipliers
        if isinstance(self.curvature, DenseCurvature):
            values |= {"hessian": self.curvature.hessian, "secant": self.secant}
            values |= zip(("rho", "values", "vectors"), self.curvature.factors or (), strict=False)
        return {name: np.atleast_1d(value) for name, value in values.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Cache":
        def number(name: str) -> float | None:
            return float(arrays[name][0]) if name in arrays else None

        run = arrays["run"].tobytes().decode() if "run" in arrays else None
        cache = cls(run, number("fingerprint"), secant=arrays.get("secant"), slope=number("slope"))
        if "x" in arrays:
            loss, multipliers = float(arrays["loss"][0]), arrays.get("multipliers")
            cache.point = Point(arrays["x"], loss, arrays["gradient"], multipliers)
        if "hessian" in arrays:
            cache.curvature = DenseCurvature(arrays["hessian"])
            if "rho" in arrays:
                cache.curvature.factors = arrays["rho"], arrays["values"], arrays["vectors"]
        return cache
