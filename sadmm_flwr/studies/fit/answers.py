"""Gives a fit's result the names that statsmodels uses, such as `params`, `bse` and `aic`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sadmm_flwr.common.arguments import plain
from sadmm_flwr.common.arrays import Array, Sums, finite_array
from sadmm_flwr.common.errors import InputError, require_number
from sadmm_flwr.common.text import listed, quoted
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.hypotheses import (
    Estimate,
    JointTest,
    LikelihoodRatio,
    critical_value,
)
from sadmm_flwr.studies.inference.random_intercept import RandomIntercept
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.queries.scores import CHECKSUM_MODULUS


class Answers(ABC):
    """Offers a fit's estimates and tests under statsmodels' names, as pandas series and frames.

    A term that has no estimate or no standard error has NaN in its place.
    """

    model: Model
    coefficients: Coefficients | None
    notes: list[str]
    random: RandomIntercept | None

    @abstractmethod
    def training_score(self) -> Sums | None:
        """Return the fitted model's totals over all training rows, such as their count and loss.

        The result is None if some site that took part in the training did not send its own.
        """

    def _table(self) -> Coefficients:
        if self.coefficients is None:
            raise InputError("only a linear model has coefficients")
        return self.coefficients

    def _covariance(self) -> Array:
        """Return the estimates' covariance matrix, or raise an error that says why it is absent."""
        if (covariance := self._table().covariance) is None:
            causes = (note for note in self.notes if note.startswith("no standard errors"))
            raise InputError(next(causes, "standard errors need errors='model' or errors='robust'"))
        return covariance

    def _series(self, values: Any) -> Any:
        import pandas

        return pandas.Series(values, self._table().names, dtype=float)

    @property
    def params(self) -> Any:
        """Return the estimate of each term in the data's own units, as a pandas Series."""
        return self._series(self._table().estimates)

    @property
    def bse(self) -> Any:
        """Return the standard error of each term, as a pandas Series."""
        return self._series(np.sqrt(self._covariance().diagonal()))

    @property
    def pvalues(self) -> Any:
        """Return each term's two-sided p-value against an effect of 0, as a pandas Series."""
        self._covariance()
        return self._series([term.p_value for term in self._table().terms])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return each term's confidence interval, as a data frame with the columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the confidence level, so that 0.05 gives 95% intervals.
        """
        import pandas

        alpha = _checked_alpha(alpha)
        critical = [critical_value(term.df, alpha) for term in self._table().terms]
        margin = self.bse * critical
        return pandas.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self) -> Any:
        """Return the covariance matrix of the estimates, as a data frame by term."""
        import pandas

        names = self._table().names
        return pandas.DataFrame(self._covariance(), names, names, copy=True)

    def wald_test_terms(self) -> Any:
        """Return, for each term with several coefficients, the test that they are all 0."""
        import pandas

        self._covariance()
        columns = [each.name for each in fields(JointTest)]
        return pandas.DataFrame(map(asdict, self._table().tests), columns=columns).set_index("term")

    def contrast(self, weights: Mapping[str, float] | ArrayLike, alpha: float = 0.05) -> Estimate:
        """Return a weighted sum of coefficients, with its standard error, interval and p-value.

        Parameters
        ----------
        weights : dict, pandas Series or array
            The weights by term, such as `{"armB": 1, "armC": -1}`, or one for each of `params`.
        alpha : float
            One minus the confidence level of the interval.
        """
        alpha = _checked_alpha(alpha)
        table, covariance = self._table(), self._covariance()
        vector = self._as_vector(weights)
        used = np.flatnonzero(vector)
        if unknown := [table.names[k] for k in used if np.isnan(covariance[k, k])]:
            raise InputError(f"there is no standard error for {listed(unknown)}")
        variance = float(vector[used] @ covariance[np.ix_(used, used)] @ vector[used])
        if not variance > 0:
            raise InputError("this contrast has no variance; are all its weights 0?")
        estimate = float(vector[used] @ table.estimates[used])
        return Estimate.of(estimate, math.sqrt(variance), table.df_of(used), alpha)

    def _as_vector(self, weights: Any) -> Array:
        """Return the weights of a linear combination of coefficients as a vector, one for each.

        `weights` may give them by the terms' names, with 0 for the others, or all in their order.
        """
        names = self._table().names
        # A pandas Series gives weights by name, unless its index only numbers them.
        if hasattr(weights, "keys") and list(weights.keys()) != list(range(len(names))):
            by_name = dict(weights)
            if unknown := [str(name) for name in by_name if name not in names]:
                raise InputError(f"there is no term {quoted(unknown[0])}; see {listed(names, 20)}")
            weights = [by_name.get(name, 0.0) for name in names]
        vector = finite_array("weights", plain(weights))
        if vector.shape != (len(names),):
            raise InputError(f"a contrast needs weights by name, or {len(names)} of them in a row")
        return vector

    @property
    def nobs(self) -> int | None:
        """Return the number of training rows, or None if some site did not report its own."""
        score = self.training_score()
        return round(float(score["rows"])) if score else None

    @property
    def llf(self) -> float | None:
        """Return the log-likelihood as R's `logLik` gives it, or None if the model has none.

        In a Cox model it is the partial one, and in a linear mixed model the restricted one (REML).
        """
        score = self.training_score()
        if score and self.random:
            return self.random.log_likelihood(self.model.family, score)
        return self.model.family.log_likelihood(score) if score else None

    @property
    def restricted(self) -> bool:
        """Return whether the model was fitted by restricted maximum likelihood (REML).

        That likelihood cannot be compared between models that have different terms.
        """
        return bool(self.random and self.random.reml)

    def _information_criterion(self, cost_per_parameter: float) -> float | None:
        rank = self.coefficients.rank if self.coefficients and not self.restricted else None
        if self.llf is None or rank is None:
            return None
        return cost_per_parameter * rank - 2 * self.llf

    @property
    def aic(self) -> float | None:
        """Return Akaike's information criterion of an unpenalised linear fit, and otherwise None.

        A fit by restricted maximum likelihood (REML) has none either. As in statsmodels, the
        variance of a linear regression does not count as a parameter.
        """
        return self._information_criterion(2.0)

    @property
    def bic(self) -> float | None:
        """Return the Bayesian information criterion of an unpenalised linear fit, or else None.

        A fit by restricted maximum likelihood (REML) has none either. The sample size is the number
        of rows, or in a Cox model the number of events.
        """
        if not (score := self.training_score()):
            return None
        return self._information_criterion(math.log(self.model.family.sample_size(score)))

    def compare_lr_test(self, restricted: "Answers") -> LikelihoodRatio:
        """Return the statistic, p-value and degrees of freedom of the likelihood-ratio test.

        Parameters
        ----------
        restricted : FitResult
            A fit to the same rows, of a smaller model that is a special case of this one.
        """
        from scipy.special import chdtrc

        larger, high = self._size_and_likelihood()
        smaller, low = restricted._size_and_likelihood()
        self._require_same_rows(restricted)
        if larger <= smaller or high < low - 1e-6 * max(1.0, abs(low)):
            raise InputError(
                f"the restricted model ({smaller} parameters, log-likelihood {low:.6g}) does not "
                f"lie within this one ({larger}, {high:.6g}); call the test on the larger model"
            )
        statistic = max(2 * (high - low), 0.0)
        df = larger - smaller
        return LikelihoodRatio(statistic, float(chdtrc(df, statistic)), df)

    def _size_and_likelihood(self) -> tuple[int, float]:
        """Return the number of parameters and the log-likelihood, for a likelihood-ratio test.

        Raises an `InputError` if that test is not valid for this fit, as with a penalty or
        clusters.
        """
        if self.restricted:
            raise InputError("REML's likelihoods cannot be compared; see wald_test_terms()")
        if not self.coefficients or self.coefficients.rank is None or self.llf is None:
            raise InputError("the test needs likelihoods of complete linear fits without a penalty")
        if self.coefficients.clusters:
            raise InputError("the likelihood ignores the clusters; see wald_test_terms()")
        return self.coefficients.rank, self.llf

    def _require_same_rows(self, other: "Answers") -> None:
        if self.model.family.likelihood_of != other.model.family.likelihood_of:
            raise InputError("the two fits differ in their family, outcome, weights or strata")
        ours, theirs = self._fingerprint(), other._fingerprint()
        shared = [(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()]
        if not all(np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-9, 1e-9) for a, b in shared):
            raise InputError(
                f"the two fits used different rows or sites ({self.nobs} and {other.nobs} rows); "
                "give both the same, as with where='!is.na(x)' for a column that only one has"
            )

    def _fingerprint(self) -> dict[tuple[str, ...], ArrayLike]:
        """Return counts, means and a checksum of the training rows, to tell if two fits share them.

        A likelihood-ratio test needs the same rows in both fits. The checksum says which rows of
        the tables were used. The counts and means tell tables with different values apart.
        """
        score, preparation = self.training_score() or {}, self.model.preparation
        figures: dict[tuple[str, ...], ArrayLike] = {
            (name,): score[name] for name in score.keys() & {"rows", "weight", "events", "classes"}
        }
        figures["checksum",] = round(float(score["checksum"])) % CHECKSUM_MODULUS
        figures["target scale",] = preparation.target_scale
        for feature in preparation.features:
            figures["means", *feature.inputs] = feature.means
        return figures


def _checked_alpha(alpha: Any) -> float:
    alpha = plain(alpha)
    require_number("alpha", alpha, positive=True, at_most=1)
    return float(alpha)
