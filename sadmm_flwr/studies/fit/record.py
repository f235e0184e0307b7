"""Holds the results of a finished fit, and derives numbers such as its objective from them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, add_up, flatten
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.studies.fit import intake
from sadmm_flwr.studies.fit.answers import Answers
from sadmm_flwr.studies.fit.path import PenaltyPath
from sadmm_flwr.studies.inference.by_site import BySite
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.hypotheses import JointTest
from sadmm_flwr.studies.inference.random_intercept import RandomIntercept
from sadmm_flwr.studies.inference.spline_curves import SplineCurve, spline_curves
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables.accounts import RowAccount
from sadmm_flwr.studies.tables.design.summary import Summary, count_sites


@dataclass(repr=False)
class FitRecord(Answers):
    """Holds the results of a finished fit: the model, its coefficients and the sites' metrics.

    The subclass `FitResult` documents each field, and adds the printed and the JSON output.
    """

    model: Model
    result: Result
    scores: dict[str, dict[str, Sums]]
    settings: dict[str, Any]
    notes: list[str]
    seconds: float = 0.0
    standardized: bool = False
    penalized: Array | float = 1.0
    coefficients: Coefficients | None = None
    path: PenaltyPath | None = None
    summaries: dict[str, Summary] = field(default_factory=dict)
    exchanges: int = 0
    command: str = ""
    where: str = ""
    statistics: dict[str, float] = field(default_factory=dict)
    random: RandomIntercept | None = None
    hazards: list[JointTest] = field(default_factory=list)
    by_site: BySite | None = None

    @property
    def status(self) -> str:
        """Return a word for how the training ended, such as "converged" or "separated".

        Only "converged" says that it reached the optimum for all sites' rows together.
        """
        return self.result.status

    @property
    def message(self) -> str:
        """Return a sentence that says why the training ended, and what to do about it."""
        return self.result.message

    @property
    def algorithm(self) -> str:
        """Return the name of the algorithm that trained the model, such as "admm" or "newton".

        Algorithm 1 of the paper on sensitivity-assisted ADMM appears as "admm". It runs under the
        method "sadmm" when `rho` is a fixed number.
        """
        return self.result.algorithm

    @property
    def site_count(self) -> int | None:
        """Return the number of sites, or None if they were simulated from one table."""
        return count_sites(self.summaries, self.result.sites)

    def accounts(self) -> dict[str, RowAccount]:
        """Return, by site, how many rows were read, and how many were left out for each cause."""
        return intake.accounts_of(self.summaries)

    def pooled(self, part: str) -> Sums | None:
        """Return all sites' totals from which the metrics are computed, such as rows and loss.

        The result is None if no site has sent any for that part of the rows.

        Parameters
        ----------
        part : {'train', 'test'}
            Whether to add up the training rows or the test rows.
        """
        return add_up(parts[part] for parts in self.scores.values() if part in parts) or None

    def training_score(self) -> Sums | None:
        """Return the fitted model's totals over all training rows, such as their count and loss.

        The result is None if some site that took part in the training did not send its own.
        """
        return self.pooled("train") if len(self.scores) >= len(self.result.sites) else None

    def objective(self) -> float | None:
        """Return the minimised value: the loss summed over all training rows, plus the penalty."""
        train = self.training_score()
        if train is None:
            return self.result.objective
        x = flatten(self.model.parameters)
        mask = np.broadcast_to(self.penalized, x.shape)
        penalty = ElasticNet(self.settings["l1"] * mask, self.settings.get("l2", 0.0) * mask)
        return float(train.get("objective", train["loss"])) + penalty.value(x)

    def figures(self) -> dict[str, float]:
        """Return the numbers that summarise the fit by name, such as its log-likelihood and AIC.

        Others depend on the kind of model, such as the number of events, the dispersion of counts,
        or the standard deviation of a random intercept.
        """
        train, table = self.pooled("train"), self.coefficients
        size = (table and table.rank) or int(np.count_nonzero(flatten(self.model.parameters)))
        figures = self.model.family.figures(train, size) if train else {}
        if self.random and train:
            figures.pop("dispersion", None)  # It would count the differences between the groups.
            figures |= self.random.figures(self.model.family, train)
        if table and table.clusters:
            figures["clusters"] = table.clusters
        for name in figures.keys() & {"events", "trials"}:  # Shares are seldom stored exactly.
            if abs(figures[name] - round(figures[name])) < 1e-3:
                figures[name] = round(figures[name])
        likelihood = {"log_likelihood": self.llf, "aic": self.aic, "bic": self.bic}
        figures |= {name: value for name, value in likelihood.items() if value is not None}
        return figures | (table.figures if table else {})

    def dispersion(self) -> float | None:
        """Return Pearson's χ² per degree of freedom for counts or shares, and otherwise None."""
        return self.figures().get("dispersion")

    def curves(self) -> list[SplineCurve]:
        """Return the fitted curve of each spline in the formula, with its confidence band."""
        return spline_curves(self.model.preparation.formula, self.coefficients)
