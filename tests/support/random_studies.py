"""Random convex studies in random units, each with a pooled answer from SciPy."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.flower import wire
from tests.support import federations as fed

LASTING = ("raises", "garbage", "vanishes")
FAULTS = (None, None, None, "flaky", "absurd", "absurd", *LASTING)
FIELDS = (
    "consensus-loss",
    "consensus-gradient",
    "epsilon",
    "loss",
    "gradient",
    "hessian",
    "gradient-change",
)


class Study:
    def __init__(self, seed):
        self.seed, draw = seed, np.random.default_rng(seed)
        self.loss = draw.choice(["squared", "squared", "logistic", "softmax"])
        width, sizes = draw.integers(1, 7), draw.choice([1, 3, 40, 150], draw.integers(1, 6))
        sizes = draw.permutation([*sizes, 200])
        site = np.repeat(np.arange(len(sizes)), sizes)
        mixing = np.eye(width) + draw.uniform(0, 0.6) * draw.normal(size=(width, width))
        plain = draw.normal(size=(len(site), width)) @ mixing + draw.normal(size=width)
        signal = plain @ draw.normal(size=width)
        signal = (signal - signal.mean()) / signal.std() + draw.logistic(size=len(site))
        self.unit = 10 ** draw.uniform(-9, 9) if self.loss == "squared" else 1.0
        if self.loss == "squared":
            self.targets = signal * draw.choice([0, 1, 1, 1, 1e3, 1e6], len(sizes))[site] + (
                site == 0
            )
        else:
            self.targets = np.digitize(signal, [0] if self.loss == "logistic" else [-0.7, 0.7])
        order = np.argsort(self.targets, kind="stable")
        order = order if draw.random() < 0.5 else np.arange(len(site))
        self.parts = np.split(order, np.cumsum(sizes)[:-1])
        self.units, self.plain = 10 ** draw.uniform(-9, 9, width), plain
        # A penalty that matters to one of the columns.
        kind, column = draw.choice(["none", "l1", "l2", "both"]), draw.choice(self.units)
        spread = self.targets.std() * self.unit if self.loss == "squared" else 1.0
        self.l1 = draw.uniform(1, 30) * column * spread * (kind in ("l1", "both"))
        self.l2 = draw.uniform(1, 30) * column**2 * (kind in ("l2", "both"))
        self.fault, self.victim = FAULTS[draw.integers(len(FAULTS))], draw.integers(len(sizes))
        self.when, self.factor = (
            draw.integers(1, 5),
            draw.choice([-1, 1]) * 10 ** draw.uniform(3, 60),
        )
        self.fields = [f"sadmm-{name}" for name in FIELDS if draw.random() < 0.5]

    def __repr__(self):
        sizes = [len(part) for part in self.parts]
        return (
            f"Study({self.seed}: {self.loss}, {sizes}, {self.l1:.2g}, {self.l2:.2g}, {self.fault})"
        )

    def _tamper(self, number, reply):
        arrays, rows, metrics = reply
        late = self.fault == "vanishes" and number > 1
        if self.fault == "raises" or late or (self.fault == "flaky" and number % 3 == 1):
            raise RuntimeError("the disk is on fire")
        if self.fault == "garbage":
            return [array * np.nan for array in arrays], rows, metrics
        if self.fault == "absurd" and number == self.when:
            reply = vars(wire.decode_reply(np.zeros(0), rows, metrics))
            for key in self.fields:
                value = reply.get(key.removeprefix("sadmm-").replace("-", "_"))
                if value is None:
                    continue
                if isinstance(value, np.ndarray):
                    metrics[key] = (value * self.factor).tobytes()
                else:
                    metrics[key] = float(value * self.factor)
        return arrays, rows, metrics

    def run(self, method):
        features, targets = self.plain * self.units, self.targets * self.unit
        sites = [
            SADMMClient(NetworkProblem(features[i], targets[i], loss=self.loss, classes=3))
            for i in self.parts
        ]
        sites[self.victim] = fed.Tampered(sites[self.victim], self._tamper)
        return simulate(SADMM(method=method, l1=self.l1, l2=self.l2), sites, 300)

    def _objective(self, weights, bias, spread):
        """In units that make everything order one, with the smooth part's gradient."""
        z, y = self.plain @ weights.T + bias, self.targets
        if self.loss == "squared":
            errors = z - y[:, None] / spread
            value, slopes = (errors**2).sum(), 2 * errors
        elif self.loss == "logistic":
            value, slopes = (np.logaddexp(0, z[:, 0]) - y * z[:, 0]).sum(), expit(z) - y[:, None]
        else:
            value = (logsumexp(z, axis=1) - z[np.arange(len(y)), y]).sum()
            slopes = softmax(z, axis=1) - np.eye(3)[y]
        ridge = self.l2 / self.units**2
        gradient = slopes.T @ self.plain + 2 * ridge * weights
        return value + (ridge * weights**2).sum(), gradient, slopes.sum(axis=0)

    def errors(self, result):
        """The relative gap to the pooled objective, and the largest distance of a prediction."""
        spread = np.abs(self.targets).max() if self.loss == "squared" else 1.0
        lasso, shape = self.l1 / self.units / (spread * self.unit), result.parameters[0].shape
        shrunk = 1 / np.sqrt(1 + self.l2 / self.units**2 / 100 + (lasso / 100) ** 2)

        def unpack(v):
            above, below, bias = np.split(v, [np.prod(shape), 2 * np.prod(shape)])
            return above.reshape(shape) * shrunk, below.reshape(shape) * shrunk, bias

        def split(v):
            above, below, bias = unpack(v)
            value, gradient, by_bias = self._objective(above - below, bias, spread)
            slopes = [((lasso + side * gradient) * shrunk).ravel() for side in (1, -1)]
            return value + (lasso * (above + below)).sum(), np.concatenate([*slopes, by_bias])

        bounds = [(0, None)] * (2 * np.prod(shape)) + [(None, None)] * shape[0]
        tight = {"ftol": 0, "gtol": 1e-12, "maxiter": 5000, "maxcor": 40}
        best = minimize(split, np.zeros(len(bounds)), jac=True, bounds=bounds, options=tight)
        for _ in range(5):  # it gives up early where bounds come and go
            best = minimize(split, best.x, jac=True, bounds=bounds, options=tight)
        above, below, bias = unpack(best.x)
        weights, offset = (array / (spread * self.unit) for array in result.parameters)
        weights = weights * self.units
        ours = self._objective(weights, offset, spread)[0] + (lasso * np.abs(weights)).sum()
        apart = self.plain @ (weights - above + below).T + offset - bias
        if self.loss == "softmax":
            apart -= apart.mean(axis=1, keepdims=True)
        return (ours - best.fun) / (best.fun + 1e-12), np.abs(apart).max()
