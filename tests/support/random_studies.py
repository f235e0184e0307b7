"""Draws convex regressions in random units, and checks results against SciPy's pooled fit."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

from sadmm_flwr import SADMM, NetworkProblem, SADMMClient, simulate
from sadmm_flwr.flower import wire
from tests.support import federations as fed

# After one of these faults, a site never gives a valid answer again.
LASTING_FAULTS = ("raises", "garbage", "vanishes")
FAULTS = (None, None, None, "flaky", "absurd", "absurd", *LASTING_FAULTS)
CORRUPTIBLE_FIELDS = (
    "consensus-loss",
    "consensus-gradient",
    "epsilon",
    "loss",
    "gradient",
    "hessian",
    "gradient-change",
)


class RandomStudy:
    """Draws a penalised regression over sites of uneven size, of which one may be faulty."""

    def __init__(self, seed):
        draw = np.random.default_rng(seed)
        self.seed = seed
        self.loss = draw.choice(["squared", "squared", "logistic", "softmax"])
        self._draw_data(draw)
        self._draw_penalty(draw)
        self._draw_fault(draw)

    def _draw_data(self, draw):
        width = draw.integers(1, 7)
        sizes = draw.choice([1, 3, 40, 150], draw.integers(1, 6))
        sizes = draw.permutation([*sizes, 200])
        site = np.repeat(np.arange(len(sizes)), sizes)
        mixing = np.eye(width) + draw.uniform(0, 0.6) * draw.normal(size=(width, width))
        self.inputs = draw.normal(size=(len(site), width)) @ mixing + draw.normal(size=width)
        signal = self.inputs @ draw.normal(size=width)
        signal = (signal - signal.mean()) / signal.std() + draw.logistic(size=len(site))
        if self.loss == "squared":
            self.target_unit = 10 ** draw.uniform(-9, 9)
            site_scales = draw.choice([0, 1, 1, 1, 1e3, 1e6], len(sizes))
            self.targets = signal * site_scales[site] + (site == 0)
        else:
            self.target_unit = 1.0
            self.targets = np.digitize(signal, [0] if self.loss == "logistic" else [-0.7, 0.7])
        is_sorted = draw.random() < 0.5
        order = np.argsort(self.targets, kind="stable") if is_sorted else np.arange(len(site))
        self.parts = np.split(order, np.cumsum(sizes)[:-1])
        self.units = 10 ** draw.uniform(-9, 9, width)

    def _draw_penalty(self, draw):
        """Draw ℓ1 and ℓ2 weights of a size that matters to one of the columns."""
        kind = draw.choice(["none", "l1", "l2", "both"])
        column_unit = draw.choice(self.units)
        spread = self.targets.std() * self.target_unit if self.loss == "squared" else 1.0
        l1 = draw.uniform(1, 30) * column_unit * spread
        l2 = draw.uniform(1, 30) * column_unit**2
        self.l1 = l1 if kind in ("l1", "both") else 0.0
        self.l2 = l2 if kind in ("l2", "both") else 0.0

    def _draw_fault(self, draw):
        """Draw a site and its fault. An "absurd" one multiplies some fields in one round."""
        self.fault = FAULTS[draw.integers(len(FAULTS))]
        self.faulty_site = draw.integers(len(self.parts))
        self.faulty_round = draw.integers(1, 5)
        self.factor = draw.choice([-1, 1]) * 10 ** draw.uniform(3, 60)
        self.fields = [f"sadmm-{name}" for name in CORRUPTIBLE_FIELDS if draw.random() < 0.5]

    def __repr__(self):
        sizes = [len(part) for part in self.parts]
        penalty = f"{self.l1:.2g}, {self.l2:.2g}"
        return f"RandomStudy({self.seed}: {self.loss}, {sizes}, {penalty}, {self.fault})"

    def _tamper(self, number, reply):
        """Apply the study's fault to the faulty site's reply in round `number`."""
        arrays, rows, metrics = reply
        has_vanished = self.fault == "vanishes" and number > 1
        if self.fault == "raises" or has_vanished or (self.fault == "flaky" and number % 3 == 1):
            raise RuntimeError("the disk is on fire")
        if self.fault == "garbage":
            return [array * np.nan for array in arrays], rows, metrics
        if self.fault == "absurd" and number == self.faulty_round:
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
        """Fit the study with `SADMM` in the random units, and return the result."""
        features, targets = self.inputs * self.units, self.targets * self.target_unit
        sites = [
            SADMMClient(NetworkProblem(features[i], targets[i], loss=self.loss, classes=3))
            for i in self.parts
        ]
        sites[self.faulty_site] = fed.Tampered(sites[self.faulty_site], self._tamper)
        return simulate(SADMM(method=method, l1=self.l1, l2=self.l2), sites, 300)

    def _objective(self, weights, bias, spread):
        """Return the loss plus the ℓ2 penalty, and its gradients by the weights and by the bias.

        The inputs are in units of order one, and the targets are divided by `spread`.
        """
        z, y = self.inputs @ weights.T + bias, self.targets
        if self.loss == "squared":
            errors = z - y[:, None] / spread
            value, slopes = (errors**2).sum(), 2 * errors
        elif self.loss == "logistic":
            value, slopes = (np.logaddexp(0, z[:, 0]) - y * z[:, 0]).sum(), expit(z) - y[:, None]
        else:
            value = (logsumexp(z, axis=1) - z[np.arange(len(y)), y]).sum()
            slopes = softmax(z, axis=1) - np.eye(3)[y]
        ridge = self.l2 / self.units**2
        gradient = slopes.T @ self.inputs + 2 * ridge * weights
        return value + (ridge * weights**2).sum(), gradient, slopes.sum(axis=0)

    def errors(self, result):
        """Return the relative error of the result's objective, and its worst prediction error."""
        spread = np.abs(self.targets).max() if self.loss == "squared" else 1.0
        lasso = self.l1 / self.units / (spread * self.target_unit)
        shape = result.parameters[0].shape
        scaling = 1 / np.sqrt(1 + self.l2 / self.units**2 / 100 + (lasso / 100) ** 2)

        def unpack(v):
            """Return the weights' positive and negative parts and the bias, from SciPy's vector."""
            above, below, bias = np.split(v, [np.prod(shape), 2 * np.prod(shape)])
            return above.reshape(shape) * scaling, below.reshape(shape) * scaling, bias

        def smooth_objective(v):
            above, below, bias = unpack(v)
            value, gradient, by_bias = self._objective(above - below, bias, spread)
            slopes = [((lasso + side * gradient) * scaling).ravel() for side in (1, -1)]
            return value + (lasso * (above + below)).sum(), np.concatenate([*slopes, by_bias])

        bounds = [(0, None)] * (2 * np.prod(shape)) + [(None, None)] * shape[0]
        tight = {"ftol": 0, "gtol": 1e-12, "maxiter": 5000, "maxcor": 40}
        best = minimize(
            smooth_objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=tight
        )
        for _ in range(5):  # it gives up early where bounds come and go
            best = minimize(smooth_objective, best.x, jac=True, bounds=bounds, options=tight)
        above, below, bias = unpack(best.x)
        weights, offset = (array / (spread * self.target_unit) for array in result.parameters)
        weights = weights * self.units
        ours = self._objective(weights, offset, spread)[0] + (lasso * np.abs(weights)).sum()
        apart = self.inputs @ (weights - above + below).T + offset - bias
        if self.loss == "softmax":
            apart -= apart.mean(axis=1, keepdims=True)
        return (ours - best.fun) / (best.fun + 1e-12), np.abs(apart).max()
