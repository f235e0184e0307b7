"""What a result answers in statsmodels' words. Vectors and tables are those of pandas."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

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
from sadmm_flwr.studies.queries.scores import CHECKSUMS


class Answers(ABC):
    """A term without an estimate or an error has NaN."""

    model: Model
    coefficients: Coefficients | None
    notes: list[str]
    random: RandomIntercept | None

    @abstractmethod
    def training_score(self) -> Sums | None:
        """Summed over all sites of the model; None if one of them did not send it."""

    def _table(self) -> Coefficients:
        if self.coefficients is None:
            raise InputError("only a linear model has coefficients")
        return self.coefficients

    def _covariance(self) -> Array:
        if (covariance := self._table().covariance) is None:
            said = (note for note in self.notes if note.startswith("no standard errors"))
            raise InputError(next(said, "standard errors need errors='model' or errors='robust'"))
        return covariance

    def _series(self, values: Any) -> Any:
        import pandas

        return pandas.Series(values, self._table().names, dtype=float)

    @property
    def params(self) -> Any:
        return self._series(self._table().estimates)

    @property
    def bse(self) -> Any:
        return self._series(np.sqrt(self._covariance().diagonal()))

    @property
    def pvalues(self) -> Any:
        self._covariance()
        return self._series([term.p_value for term in self._table().terms])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The lower ends in column 0, and the upper ones in column 1."""
        import pandas

        require_number("alpha", alpha, positive=True, at_most=1)
        reach = self.bse * [critical_value(term.freedom, alpha) for term in self._table().terms]
        return pandas.DataFrame({0: self.params - reach, 1: self.params + reach})

    def cov_params(self) -> Any:
        import pandas

        names = self._table().names
        return pandas.DataFrame(self._covariance(), names, names, copy=True)

    def wald_test_terms(self) -> Any:
        """For each term of several columns, the test of whether they are all 0."""
        import pandas

        self._covariance()
        rows, columns = map(asdict, self._table().tests), [each.name for each in fields(JointTest)]
        return pandas.DataFrame(rows, columns=columns).set_index("term")

    def contrast(self, weights: Mapping[str, float] | ArrayLike, alpha: float = 0.05) -> Estimate:
        """A weighted sum of coefficients: `{"armB": 1, "armC": -1}`, or a weight for each."""
        require_number("alpha", alpha, positive=True, at_most=1)
        table, covariance, vector = self._table(), self._covariance(), self._as_vector(weights)
        used = np.flatnonzero(vector)
        if unknown := [table.names[k] for k in used if np.isnan(covariance[k, k])]:
            raise InputError(f"there is no standard error for {listed(unknown)}")
        variance = float(vector[used] @ covariance[np.ix_(used, used)] @ vector[used])
        if not variance > 0:
            raise InputError("this contrast has no variance; are all its weights 0?")
        estimate = float(vector[used] @ table.estimates[used])
        return Estimate.of(estimate, math.sqrt(variance), table.freedom_of(used), alpha)

    def _as_vector(self, weights: Any) -> Array:
        names = self._table().names
        if hasattr(weights, "keys"):
            if unknown := [str(name) for name in dict(weights) if name not in names]:
                raise InputError(f"there is no term {quoted(unknown[0])}; see {listed(names, 20)}")
            weights = [weights.get(name, 0.0) for name in names]
        vector = finite_array("weights", weights)
        if vector.shape != (len(names),):
            raise InputError(f"a contrast needs weights by name, or {len(names)} of them in a row")
        return vector

    @property
    def nobs(self) -> int | None:
        """The training rows."""
        score = self.training_score()
        return round(float(score["rows"])) if score else None

    @property
    def llf(self) -> float | None:
        """The log-likelihood, as R's logLik gives it; a Cox model's partial one, or REML's."""
        score = self.training_score()
        if score and self.random:
            return self.random.log_likelihood(self.model.family, score)
        return self.model.family.log_likelihood(score) if score else None

    @property
    def restricted(self) -> bool:
        """Whether the likelihood is REML's, which cannot compare models with other terms."""
        return bool(self.random and self.random.reml)

    def _criterion(self, price: float) -> float | None:
        rank = self.coefficients.rank if self.coefficients and not self.restricted else None
        return None if self.llf is None or rank is None else price * rank - 2 * self.llf

    @property
    def aic(self) -> float | None:
        """As in statsmodels, a linear regression's variance does not count as a parameter."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """With the number of rows; in a Cox model, that of events."""
        score = self.training_score()
        return self._criterion(math.log(self.model.family.sample_size(score))) if score else None

    def compare_lr_test(self, restricted: "Answers") -> LikelihoodRatio:
        """The likelihood-ratio test against a smaller model that was fitted to the same rows."""
        from scipy.special import chdtrc

        (larger, high), (smaller, low) = self._maximum(), restricted._maximum()
        self._require_same_rows(restricted)
        if larger <= smaller or high < low - 1e-6 * max(1.0, abs(low)):
            raise InputError(
                f"the restricted model ({smaller} parameters, log-likelihood {low:.6g}) does not "
                f"lie within this one ({larger}, {high:.6g}); call the test on the larger model"
            )
        statistic, df = max(2 * (high - low), 0.0), larger - smaller
        return LikelihoodRatio(statistic, float(chdtrc(df, statistic)), df)

    def _maximum(self) -> tuple[int, float]:
        """The number of parameters, and the log-likelihood."""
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
        ours, theirs = self._marks(), other._marks()
        shared = [(ours[name], theirs[name]) for name in ours.keys() & theirs.keys()]
        if not all(np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-9, 1e-9) for a, b in shared):
            raise InputError(
                f"the two fits used different rows or sites ({self.nobs} and {other.nobs} rows); "
                "give both the same, as with where='!is.na(x)' for a column that only one has"
            )

    def _marks(self) -> dict[tuple[str, ...], ArrayLike]:
        """What depends on the rows alone. Two tables can have other rows at the same positions."""
        score, preparation = self.training_score() or {}, self.model.preparation
        marks: dict[tuple[str, ...], ArrayLike] = {
            (name,): score[name] for name in score.keys() & {"rows", "weight", "events", "classes"}
        }
        marks["checksum",] = round(float(score["checksum"])) % CHECKSUMS
        marks["deviation",] = preparation.target_scale
        return marks | {("means", *own.inputs): own.means for own in preparation.features}
