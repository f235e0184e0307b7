"""The benchmarks' problems, in two sets: those that chose the constants, and those held out."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from sklearn import datasets

from sadmm_flwr import CasadiProblem, NetworkProblem
from sadmm_flwr.common.arrays import Array
from simulations.common import standardize

Formula = Callable[[Any, Any], Any]


def _peak(height: Any, center: Any, width: Any, x: Any) -> Any:
    return height * ca.exp(-(((x - center) / width) ** 2))


def _rational(b: Any, x: Any, degree: int) -> Any:
    above = sum(b[k] * x**k for k in range(degree + 1))
    return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


NIST: dict[str, Formula] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Chwirut2": lambda b, x: ca.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * ca.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss3": lambda b, x: (
        b[0] * ca.exp(-b[1] * x) + _peak(b[2], b[3], b[4], x) + _peak(b[5], b[6], b[7], x)
    ),
    "Hahn1": lambda b, x: _rational(b, x, 3),
    "Kirby2": lambda b, x: _rational(b, x, 2),
    "Lanczos3": lambda b, x: sum(b[k] * ca.exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * ca.exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: b[0] * (1 - ca.exp(-b[1] * x)),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Rat42": lambda b, x: b[0] / (1 + ca.exp(b[1] - b[2] * x)),
}
# Each has its formula, its true parameters and the range of x.
_MADE_UP: dict[str, tuple[Formula, list[float], tuple[float, float]]] = {
    "saturation": (lambda b, x: b[0] * x / (b[1] + x), [210, 0.06], (0.02, 1.1)),
    "dose response": (
        lambda b, x: b[0] + b[1] / (1 + (b[2] / x) ** b[3]),
        [5, 90, 3e-6, 1.6],
        (1e-7, 2e-5),
    ),
    "growth": (lambda b, x: b[0] * ca.exp(-b[1] * ca.exp(-b[2] * x)), [700, 6, 0.4], (1, 15)),
    "absorption": (
        lambda b, x: b[0] * (ca.exp(-b[1] * x) - ca.exp(-b[2] * x)),
        [11, 0.08, 1.5],
        (0.2, 24),
    ),
    "activation": (lambda b, x: b[0] * ca.exp(-b[1] / x), [3e4, 4200], (280, 420)),
    "ageing": (
        lambda b, x: b[0] - b[1] * ca.exp(-((x / b[2]) ** b[3])),
        [70, 60, 38, 2.3],
        (5, 80),
    ),
}


@dataclass
class Curve:
    """A non-linear regression in one variable."""

    name: str
    formula: Formula
    rows: Array  # y, then x
    start: Array
    answer: Array

    def sites(self, count: int = 3) -> list[CasadiProblem]:
        b, row = ca.SX.sym("b", self.start.size), ca.SX.sym("row", 2)
        loss = (self.formula(b, row[1]) - row[0]) ** 2
        parts = np.array_split(self.rows, count)
        return [CasadiProblem.from_samples(b, row, loss, part, start=self.start) for part in parts]

    def residuals(self) -> Callable[[Array], Array]:
        b, (y, x) = ca.SX.sym("b", self.start.size), self.rows.T
        errors = ca.Function("errors", [b], [self.formula(b, ca.DM(x)) - y])
        return lambda values: errors(values).full().ravel()

    def is_solved_by(self, found: Array) -> bool:
        return bool(np.allclose(found, self.answer, rtol=1e-4, atol=0))


def nist_curves(directory: Path) -> Iterator[Curve]:
    """NIST's Statistical Reference Datasets, from both starts, with the certified values."""
    for name, formula in NIST.items():
        lines = (directory / f"{name}.dat").read_text().splitlines()
        values = np.array([s.split()[2:5] for s in lines if re.match(r"\s*b\d+ *=", s)], float)
        for start in (0, 1):
            rows = np.loadtxt(lines[60:])
            yield Curve(f"{name}, start {start + 1}", formula, rows, values[:, start], values[:, 2])


def made_up_curves(starts: int = 4) -> Iterator[Curve]:
    """Textbook models with 2% noise. The answer is SciPy's, started at the truth."""
    from scipy.optimize import least_squares

    generator = np.random.default_rng(0)
    for name, (formula, truth, span) in _MADE_UP.items():
        x, b = np.linspace(*span, 45), ca.SX.sym("b", len(truth))
        model = ca.Function("model", [b], [formula(b, ca.DM(x))])
        y = model(truth).full().ravel()
        y += generator.normal(0, 0.02 * y.std(), y.size)
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": truth}
        answer = least_squares(lambda b: model(b).full().ravel() - y, truth, **tight).x  # noqa: B023
        for number in range(starts):
            start = np.array(truth) * np.exp(generator.uniform(-1, 1, len(truth)))
            yield Curve(f"{name}, start {number + 1}", formula, np.c_[y, x], start, answer)


@dataclass
class Rows:
    name: str
    features: Array
    targets: Array
    loss: str

    @classmethod
    def standardized(cls, name: str, features: Any, targets: Any, classes: bool) -> "Rows":
        features, targets = standardize(np.array(features, float)), np.array(targets, float)
        if not classes:
            return cls(name, features, standardize(targets), "squared")
        labels, targets = np.unique(targets, return_inverse=True)
        return cls(name, features, targets, "logistic" if len(labels) == 2 else "softmax")

    def sites(self, count: int, sort: bool = True, **options: Any) -> list[NetworkProblem]:
        order = np.argsort(self.targets, kind="stable") if sort else np.arange(len(self.targets))
        options |= {"loss": self.loss, "classes": len(np.unique(self.targets))}
        return [
            NetworkProblem(self.features[part], self.targets[part], **options)
            for part in np.array_split(order, count)
        ]


def tuning_tables() -> Iterator[Rows]:
    """Those that scikit-learn bundles."""
    for name in ("diabetes", "breast_cancer", "wine", "iris", "digits"):
        features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
        targets = targets % 2 if name == "digits" else targets
        yield Rows.standardized(name, features, targets, name != "diabetes")


def held_out_tables() -> Iterator[Rows]:
    """Public tables that statsmodels bundles."""
    from statsmodels import datasets as bundled

    for name, target, classes in (
        ("fair", "rate_marriage", True),
        ("anes96", "vote", True),
        ("randhie", "mdvis", False),
        ("star98", "NABOVE", False),
        ("modechoice", "choice", True),
    ):
        frame = getattr(bundled, name).load_pandas().data
        yield Rows.standardized(name, frame.drop(columns=target), frame[target], classes)
