"""Problems of Hock and Schittkowski, *Test Examples for Nonlinear Programming Codes* (1981).

They go by their numbers there. The method's constants were chosen on fifteen others. `PROBLEMS`
served to find its faults, and `UNSEEN` only to measure it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from casadi import cos, exp, log, sin, sqrt
from numpy.typing import ArrayLike

from sadmm_flwr import CasadiProblem
from sadmm_flwr.common.arrays import Array

INF, R2, R3 = np.inf, 2**0.5, 3**0.5


@dataclass
class Textbook:
    start: list[float]
    parts: Callable[..., Any]  # the objective's terms, the inequalities g ≥ 0, and the equalities
    lower: ArrayLike = -INF
    upper: ArrayLike = INF

    def sites(self, count: int, units: ArrayLike = 1.0, cost: float = 1.0) -> list[CasadiProblem]:
        """Terms and constraints are dealt out in turn, and every site has the bounds."""
        x = ca.SX.sym("x", len(self.start))
        terms, above, zero = self.parts(*ca.vertsplit(x / np.asarray(units)))
        box: dict[str, Any] = {
            name: np.multiply(getattr(self, name), units) for name in ("start", "lower", "upper")
        }
        return [
            CasadiProblem(
                x,
                cost * sum(terms[site::count], ca.SX(0)),
                [-g for g in above[(site - 1) % count :: count]],
                equalities=zero[(site - 1 - len(above)) % count :: count],
                **box,
            )
            for site in range(count)
        ]

    def pooled(self, start: Array | None = None) -> tuple[Array, float]:
        """IPOPT's solution and objective. From a given `start` it stays as near as it can."""
        x = ca.SX.sym("x", len(self.start))
        terms, above, zero = self.parts(*ca.vertsplit(x))
        ipopt: dict[str, Any] = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0}
        if start is not None:
            ipopt |= {"mu_init": 1e-8, "bound_push": 1e-8, "bound_frac": 1e-8}
        options = {"print_time": False, "show_eval_warnings": False, "ipopt": ipopt}
        program = {"x": x, "f": sum(terms, ca.SX(0)), "g": ca.vertcat(*above, *zero)}
        found = ca.nlpsol("pooled", "ipopt", program, options)(
            x0=self.start if start is None else start,
            lbx=self.lower,
            ubx=self.upper,
            lbg=0,
            ubg=[INF] * len(above) + [0] * len(zero),
        )
        return found["x"].full().ravel(), float(found["f"])

    def judge(self, x: Array) -> str:
        """'solved' at pooled IPOPT's objective or below, 'local' at another minimum, or 'wrong'."""
        at = ca.SX.sym("x", x.size)
        terms, above, zero = self.parts(*ca.vertsplit(at))
        rows = ca.vertcat(*above, *zero, at - np.clip(x, self.lower, self.upper))
        sizes = 1 + ca.fabs(ca.jacobian(rows, at)) @ ca.fabs(at)
        measure = ca.Function("measure", [at], [sum(terms, ca.SX(0)), rows / sizes])
        objective, errors = float(measure(x)[0]), measure(x)[1].full().ravel()
        violation = max(-errors[: len(above)].min(initial=0), np.abs(errors[len(above) :]).max())
        margin = 1e-6 * max(1.0, abs(objective))
        if not violation <= 1e-8:
            return "wrong"
        if objective <= self.pooled()[1] + margin:
            return "solved"
        nearby = x + 1e-4 * np.cos(np.arange(x.size)) * (1 + np.abs(x))
        return "local" if objective <= self.pooled(nearby)[1] + margin else "wrong"


def _banana(a: Any, b: Any) -> list[Any]:
    return [100 * (b - a * a) ** 2, (1 - a) ** 2]


# fmt: off
PROBLEMS = {
    1: Textbook([-2, 1], lambda a, b: (_banana(a, b), [], []), [-INF, -1.5]),
    4: Textbook([1.125, 0.125], lambda a, b: ([(a + 1) ** 3 / 3, b], [], []), [1, 0]),
    5: Textbook([0, 0], lambda a, b: (
        [sin(a + b), (a - b) ** 2, 1 - 1.5 * a + 2.5 * b], [], []), [-1.5, -3], [4, 3]),
    7: Textbook([2, 2], lambda a, b: ([log(1 + a * a), -b], [], [(1 + a * a) ** 2 + b * b - 4])),
    8: Textbook([2, 1], lambda a, b: ([-1], [], [a * a + b * b - 25, a * b - 9])),
    9: Textbook([0, 0], lambda a, b: (
        [sin(np.pi * a / 12) * cos(np.pi * b / 16)], [], [4 * a - 3 * b])),
    11: Textbook([4.9, 0.1], lambda a, b: ([(a - 5) ** 2, b * b - 25], [b - a * a], [])),
    14: Textbook([2, 2], lambda a, b: (
        [(a - 2) ** 2, (b - 1) ** 2], [1 - a * a / 4 - b * b], [a - 2 * b + 1])),
    17: Textbook([-2, 1], lambda a, b: (
        _banana(a, b), [b * b - a, a * a - b], []), [-0.5, -INF], [0.5, 1]),
    18: Textbook([2, 2], lambda a, b: (
        [0.01 * a * a, b * b], [a * b - 25, a * a + b * b - 25], []), [2, 0], 50),
    19: Textbook([20.1, 5.84], lambda a, b: (
        [(a - 10) ** 3, (b - 20) ** 3],
        [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2], []),
        [13, 0], 100),
    22: Textbook([2, 2], lambda a, b: ([(a - 2) ** 2, (b - 1) ** 2], [2 - a - b, b - a * a], [])),
    24: Textbook([1, 0.5], lambda a, b: (
        [((a - 3) ** 2 - 9) * b**3 / (27 * R3)], [a / R3 - b, a + R3 * b, 6 - a - R3 * b], []), 0),
    26: Textbook([-2.6, 2, 2], lambda a, b, c: (
        [(a - b) ** 2, (b - c) ** 4], [], [(1 + b * b) * a + c**4 - 3])),
    27: Textbook([2, 2, 2], lambda a, b, c: (
        [0.01 * (a - 1) ** 2, (b - a * a) ** 2], [], [a + c * c + 1])),
    28: Textbook([-4, 1, 1], lambda a, b, c: (
        [(a + b) ** 2, (b + c) ** 2], [], [a + 2 * b + 3 * c - 1])),
    30: Textbook([1, 1, 1], lambda a, b, c: (
        [a * a, b * b, c * c], [a * a + b * b - 1], []), [1, -10, -10], 10),
    31: Textbook([1, 1, 1], lambda a, b, c: (
        [9 * a * a, b * b, 9 * c * c], [a * b - 1], []), [-10, 1, -10], [10, 10, 1]),
    32: Textbook([0.1, 0.7, 0.2], lambda a, b, c: (
        [(a + 3 * b + c) ** 2, 4 * (a - b) ** 2], [6 * b + 4 * c - a**3 - 3], [1 - a - b - c]), 0),
    33: Textbook([0, 0, 3], lambda a, b, c: (
        [(a - 1) * (a - 2) * (a - 3), c], [c * c - a * a - b * b, a * a + b * b + c * c - 4], []),
        0, [INF, INF, 5]),
    35: Textbook([0.5] * 3, lambda a, b, c: (
        [9 - 8 * a + 2 * a * a, 2 * b * b - 6 * b + 2 * a * b, c * c - 4 * c + 2 * a * c],
        [3 - a - b - 2 * c], []), 0),
    36: Textbook([10] * 3, lambda a, b, c: (
        [-a * b * c], [72 - a - 2 * b - 2 * c], []), 0, [20, 11, 42]),
    37: Textbook([10] * 3, lambda a, b, c: (
        [-a * b * c], [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], []), 0, 42),
    40: Textbook([0.8] * 4, lambda a, b, c, d: (
        [-a * b * c * d], [], [a**3 + b * b - 1, a * a * d - c, d * d - b])),
    41: Textbook([2] * 4, lambda a, b, c, d: (
        [2 - a * b * c], [], [a + 2 * b + 2 * c - d]), 0, [1, 1, 1, 2]),
    42: Textbook([1] * 4, lambda a, b, c, d: (
        [(a - 1) ** 2, (b - 2) ** 2, (c - 3) ** 2, (d - 4) ** 2], [], [a - 2, c * c + d * d - 2])),
    46: Textbook([R2 / 2, 1.75, 0.5, 2, 2], lambda a, b, c, d, e: (
        [(a - b) ** 2, (c - 1) ** 2, (d - 1) ** 4, (e - 1) ** 6],
        [], [a * a * d + sin(d - e) - 1, b + c**4 * d * d - 2])),
    48: Textbook([3, 5, -3, 2, -2], lambda a, b, c, d, e: (
        [(a - 1) ** 2, (b - c) ** 2, (d - e) ** 2],
        [], [a + b + c + d + e - 5, c - 2 * (d + e) + 3])),
    53: Textbook([2] * 5, lambda a, b, c, d, e: (
        [(a - b) ** 2, (b + c - 2) ** 2, (d - 1) ** 2, (e - 1) ** 2],
        [], [a + 3 * b, c + d - 2 * e, b - e]), -10, 10),
    60: Textbook([2] * 3, lambda a, b, c: (
        [(a - 1) ** 2, (a - b) ** 2, (b - c) ** 4], [], [a * (1 + b * b) + c**4 - 4 - 3 * R2]),
        -10, 10),
    61: Textbook([0] * 3, lambda a, b, c: (
        [4 * a * a - 33 * a, 2 * b * b + 16 * b, 2 * c * c - 24 * c],
        [], [3 * a - 2 * b * b - 7, 4 * a - c * c - 11])),
    63: Textbook([2] * 3, lambda a, b, c: (
        [1000 - a * a - a * b, -2 * b * b, -c * c - a * c],
        [], [8 * a + 14 * b + 7 * c - 56, a * a + b * b + c * c - 25]), 0),
    64: Textbook([1] * 3, lambda a, b, c: (
        [5 * a + 50000 / a, 20 * b + 72000 / b, 10 * c + 144000 / c],
        [1 - 4 / a - 32 / b - 120 / c], []), 1e-5),
    66: Textbook([0, 1.05, 2.9], lambda a, b, c: (
        [0.2 * c, -0.8 * a], [b - exp(a), c - exp(b)], []), 0, [100, 100, 10]),
    73: Textbook([1] * 4, lambda a, b, c, d: (
        [24.55 * a, 26.75 * b, 39 * c, 40.5 * d],
        [2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
         12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21
         - 1.645 * sqrt(0.28 * a * a + 0.19 * b * b + 20.5 * c * c + 0.62 * d * d)],
        [a + b + c + d - 1]), 0),
    74: Textbook([0] * 4, lambda a, b, c, d: (
        [3 * a + 1e-6 * a**3, 2 * b + 2e-6 / 3 * b**3], [d - c + 0.55, c - d + 0.55],
        [1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
         1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
         1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8]),
        [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55]),
    77: Textbook([2] * 5, lambda a, b, c, d, e: (
        [(a - 1) ** 2, (a - b) ** 2, (c - 1) ** 2, (d - 1) ** 4, (e - 1) ** 6],
        [], [a * a * d + sin(d - e) - 2 * R2, b + c**4 * d * d - 8 - R2])),
    78: Textbook([-2, 1.5, 2, -1, -1], lambda a, b, c, d, e: (
        [a * b * c * d * e],
        [], [a * a + b * b + c * c + d * d + e * e - 10, b * c - 5 * d * e, a**3 + b**3 + 1])),
    80: Textbook([-2, 2, 2, -1, -1], lambda a, b, c, d, e: (
        [exp(a * b * c * d * e)],
        [], [a * a + b * b + c * c + d * d + e * e - 10, b * c - 5 * d * e, a**3 + b**3 + 1]),
        [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2]),
    106: Textbook([5000, 5000, 5000, 200, 350, 150, 225, 425], lambda a, b, c, d, e, f, g, h: (
        [a, b, c],
        [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
         a * f - 833.33252 * d - 100 * a + 83333.333, b * g - 1250 * e - b * d + 1250 * d,
         c * h - 1250000 - c * e + 2500 * e], []),
        [100, 1000, 1000, 10, 10, 10, 10, 10], [10000] * 3 + [1000] * 5),
    113: Textbook([2, 3, 5, 5, 1, 2, 7, 3, 6, 10], lambda a, b, c, d, e, f, g, h, i, j: (
        [a * a + b * b + a * b - 14 * a - 16 * b + 45, (c - 10) ** 2, 4 * (d - 5) ** 2,
         (e - 3) ** 2, 2 * (f - 1) ** 2, 5 * g * g, 7 * (h - 11) ** 2, 2 * (i - 10) ** 2,
         (j - 7) ** 2],
        [105 - 4 * a - 5 * b + 3 * g - 9 * h, -10 * a + 8 * b + 17 * g - 2 * h,
         8 * a - 2 * b - 5 * i + 2 * j + 12,
         120 - 3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c * c + 7 * d,
         40 - 5 * a * a - 8 * b - (c - 6) ** 2 + 2 * d,
         30 - 0.5 * (a - 8) ** 2 - 2 * (b - 4) ** 2 - 3 * e * e + f,
         -a * a - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
         3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j], [])),
}
UNSEEN = {
    2: Textbook([-2, 1], lambda a, b: (_banana(a, b), [], []), [-INF, 1.5]),
    3: Textbook([10, 1], lambda a, b: ([b, 1e-5 * (b - a) ** 2], [], []), [-INF, 0]),
    16: Textbook([-2, 1], lambda a, b: (
        _banana(a, b), [a + b * b, a * a + b], []), [-0.5, -INF], [0.5, 1]),
    20: Textbook([-2, 1], lambda a, b: (
        _banana(a, b), [a + b * b, a * a + b, a * a + b * b - 1], []), [-0.5, -INF], [0.5, INF]),
    38: Textbook([-3, -1, -3, -1], lambda a, b, c, d: (
        [*_banana(a, b), 90 * (d - c * c) ** 2 + (1 - c) ** 2,
         10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)], [], []), -10, 10),
    44: Textbook([0] * 4, lambda a, b, c, d: (
        [a - b - c, a * d - a * c, b * c - b * d],
        [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b, 8 - 2 * c - d, 8 - c - 2 * d,
         5 - c - d], []), 0),
    45: Textbook([2] * 5, lambda a, b, c, d, e: (
        [2 - a * b * c * d * e / 120], [], []), 0, [1, 2, 3, 4, 5]),
    47: Textbook([2, R2, -1, 2 - R2, 0.5], lambda a, b, c, d, e: (
        [(a - b) ** 2, (b - c) ** 3, (c - d) ** 4, (d - e) ** 4],
        [], [a + b * b + c**3 - 3, b - c * c + d - 1, a * e - 1])),
    49: Textbook([10, 7, 2, -3, 0.8], lambda a, b, c, d, e: (
        [(a - b) ** 2, (c - 1) ** 2, (d - 1) ** 4, (e - 1) ** 6],
        [], [a + b + c + 4 * d - 7, c + 5 * e - 6])),
    50: Textbook([35, -31, 11, 5, -5], lambda a, b, c, d, e: (
        [(a - b) ** 2, (b - c) ** 2, (c - d) ** 4, (d - e) ** 2],
        [], [a + 2 * b + 3 * c - 6, b + 2 * c + 3 * d - 6, c + 2 * d + 3 * e - 6])),
    52: Textbook([2] * 5, lambda a, b, c, d, e: (
        [(4 * a - b) ** 2, (b + c - 2) ** 2, (d - 1) ** 2, (e - 1) ** 2],
        [], [a + 3 * b, c + d - 2 * e, b - e])),
    56: Textbook([1, 1, 1, 0.5097, 0.5097, 0.5097, 0.9851], lambda a, b, c, d, e, f, g: (
        [-a * b * c],
        [], [a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2, c - 4.2 * sin(f) ** 2,
             a + 2 * b + 2 * c - 7.2 * sin(g) ** 2])),
    62: Textbook([0.7, 0.2, 0.1], lambda a, b, c: (
        [-32.174 * 255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03)),
         -32.174 * 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03)),
         -32.174 * 290 * log((c + 0.03) / (0.13 * c + 0.03))], [], [a + b + c - 1]), 0, 1),
    72: Textbook([1] * 4, lambda a, b, c, d: (
        [1 + a, b, c, d],
        [0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
         0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d], []), 0.001, [4e5, 3e5, 2e5, 1e5]),
    81: Textbook([-2, 2, 2, -1, -1], lambda a, b, c, d, e: (
        [exp(a * b * c * d * e), -0.5 * (a**3 + b**3 + 1) ** 2],
        [], [a * a + b * b + c * c + d * d + e * e - 10, b * c - 5 * d * e, a**3 + b**3 + 1]),
        [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2]),
}
# fmt: on
