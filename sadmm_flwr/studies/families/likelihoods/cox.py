"""Defines Cox's (1972) partial likelihood at one site, with Efron's (1977) treatment of ties.

It agrees with R's `coxph(ties = "efron")`. No stratum spans two sites.

A row's risk is its weight times the exponential of its linear predictor. Each event contributes the
logarithm of a denominator, the summed risks of the rows that are at risk at its time. If d events
are tied, the denominator of the k-th (from 0) lacks k/d of the tied rows' own risks.

The rows and the event times are sorted by stratum, and then from the latest time to the earliest.
Each row is thus at risk over one contiguous range of event times.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.problems.kernel import ElementwiseKernel
from sadmm_flwr.studies.families.likelihoods.linear_predictor import (
    LinearPredictorProblem,
    weighted_gram,
    with_derivatives,
)
from sadmm_flwr.studies.families.likelihoods.prefix_counts import count_below
from sadmm_flwr.studies.families.likelihoods.ranges import Ranges

# As in R, times that differ by less than this share of the mean time are taken to be tied.
_TIE_TOLERANCE = 1.5e-8


@cache
def _risk_kernel() -> ElementwiseKernel:
    """Return a vectorised function for a row's risk, which is weight · exp(linear predictor).

    The function also returns the first two derivatives by the linear predictor.
    """
    return with_derivatives(lambda predictor, weight: weight * ca.exp(predictor), 2)


@cache
def _log_kernel() -> ElementwiseKernel:
    """Return a vectorised function for weight · log(d) and its first two derivatives by d.

    In Cox's partial likelihood, d is an event's denominator: the summed risks of the rows at risk.
    """
    return with_derivatives(lambda denominator, weight: weight * ca.log(denominator), 2)


@dataclass
class _CoxTerms:
    """Holds the Cox loss at one point, with the terms from which its derivatives are assembled."""

    loss: float
    # For each row, these are the first and second derivative of its risk by its linear predictor.
    risk_first: Array
    risk_second: Array
    # For each event, these are its denominator and two derivatives of the loss by that denominator.
    denominators: Array
    log_first: Array
    log_second: Array


class CoxProblem(LinearPredictorProblem):
    """A site's negative log partial likelihood in a Cox model, with Efron's treatment of ties.

    A row is at risk after its entry in `starts`, up to and including its entry in `times`. `events`
    is 1 for an event and 0 for a censored time. Rows with the same number in `strata` share a
    baseline hazard.
    """

    def __init__(
        self,
        features: Array,
        times: Array,
        events: Array,
        weights: Array,
        starts: Array | None = None,
        offsets: Array | None = None,
        strata: Array | None = None,
    ) -> None:
        strata = np.zeros(len(times)) if strata is None else strata
        strata = np.unique(strata, return_inverse=True)[1]
        exits, entries = _exit_and_entry_keys(times, starts, strata)
        # A censored row outlives an event at the same time, so it comes first in this order.
        order = np.lexsort((events, exits))
        super().__init__(features.T[:, order].T, intercept=False)
        self.inputs -= self.inputs.mean(axis=1, keepdims=True)  # This only reduces rounding errors.
        self._order = order
        self._entries = entries[order]
        self._weights = weights[order]
        self._offsets = 0.0 if offsets is None else offsets[order]
        self._stratum_sizes = np.bincount(strata)

        exits = exits[order]
        self._event_rows = np.flatnonzero(events[order])
        self._event_times, self._first_event_of_time, self._time_of_event, events_by_time = (
            np.unique(
                exits[self._event_rows], return_index=True, return_inverse=True, return_counts=True
            )
        )
        self._times_at_risk = Ranges(
            np.searchsorted(self._event_times, exits),
            np.searchsorted(self._event_times, self._entries),
            len(self._event_times),
        )
        # For each event, these are Efron's d and k/d, and the mean weight of the d tied events.
        self._tie_sizes = events_by_time[self._time_of_event]
        first_tied_event = self._first_event_of_time[self._time_of_event]
        self._tie_fractions = (
            np.arange(len(self._event_rows)) - first_tied_event
        ) / self._tie_sizes
        self._event_weights = self._mean_over_ties(self._weights[self._event_rows])

    def _sum_by_time(self, values: Array) -> Array:
        """Given a value for each event, return their sum at each distinct event time."""
        return np.add.reduceat(values, self._first_event_of_time) if len(values) else values

    def _sum_over_ties(self, values: Array) -> Array:
        """Given a value for each event, return for each the sum over all events at its time."""
        return self._sum_by_time(values)[self._time_of_event]

    def _mean_over_ties(self, values: Array) -> Array:
        """Given a value for each event, return for each the mean over all events at its time."""
        return self._sum_over_ties(values) / self._tie_sizes

    def _sum_over_risk_set(self, values: Array) -> Array:
        """Given a value for each row, return for each event the sum over the rows then at risk.

        Rows whose events are tied with it count only in part, as Efron's method prescribes.
        """
        whole = self._times_at_risk.sum_covering(values)[self._time_of_event]
        return whole - self._tie_fractions * self._sum_over_ties(values[self._event_rows])

    def _sum_while_at_risk(self, values: Array) -> Array:
        """Given a value for each event, return for each row the sum over its time at risk.

        Events that are tied with the row's own count only in part, as Efron's method prescribes. As
        a linear map, this is the transpose of `_sum_over_risk_set`.
        """
        sums = self._times_at_risk.sum_within(self._sum_by_time(values))
        sums[self._event_rows] -= self._sum_over_ties(self._tie_fractions * values)
        return sums

    def _terms_at(self, x: Array) -> _CoxTerms:
        """Return the loss under the coefficients `x`, with intermediate results for derivatives."""
        predictors = x @ self.inputs + self._offsets
        # Subtracting each stratum's largest predictor avoids overflow, and does not alter the loss.
        sizes = self._stratum_sizes
        predictors -= np.repeat(np.maximum.reduceat(predictors, np.cumsum(sizes) - sizes), sizes)
        risks, risk_first, risk_second = _risk_kernel()([predictors, self._weights])
        denominators = self._sum_over_risk_set(risks)
        logarithms, log_first, log_second = _log_kernel()([denominators, self._event_weights])
        events = self._event_rows
        loss = float(logarithms.sum() - self._weights[events] @ predictors[events])
        return _CoxTerms(loss, risk_first, risk_second, denominators, log_first, log_second)

    def _gradient(self, terms: _CoxTerms, factors: Array | float = 1.0) -> Array:
        """Return the gradient of the Cox loss, from the intermediate results `terms` at one point.

        The loss is a sum over events, and each event's part is multiplied by its entry in
        `factors`.
        """
        by_predictor = terms.risk_first * self._sum_while_at_risk(terms.log_first * factors)
        by_predictor[self._event_rows] -= self._weights[self._event_rows] * factors
        return self.inputs @ by_predictor

    def _hessian(self, terms: _CoxTerms, factors: Array | float = 1.0) -> Array:
        """Return the Hessian of the Cox loss, from the intermediate results `terms` at one point.

        The loss is a sum over events, and each event's part is multiplied by its entry in
        `factors`.
        """
        by_row = terms.risk_second * self._sum_while_at_risk(terms.log_first * factors)
        by_event = terms.log_second * factors
        gradients = self._denominator_gradients(terms)
        return weighted_gram(self.inputs, by_row) + weighted_gram(gradients, by_event)

    def _denominator_gradients(self, terms: _CoxTerms) -> Array:
        """Return the gradient of each event's denominator, in the shape (coefficients, events).

        That denominator of the partial likelihood is the sum of weight · exp(linear predictor) over
        the rows that are at risk at the event's time.
        """
        return np.array(
            [self._sum_over_risk_set(terms.risk_first * column) for column in self.inputs]
        )

    def gradient(self, x: Array) -> tuple[float, Array]:
        terms = self._terms_at(x)
        return terms.loss, self._gradient(terms)

    def hessian(self, x: Array) -> tuple[float, Array, Array]:
        terms = self._terms_at(x)
        return terms.loss, self._gradient(terms), self._hessian(terms)

    def weighted_by_event(self, x: Array, factors: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of the Cox loss, with each event's part scaled.

        `factors` has a factor for every row, and an event's part is scaled by that of its own row.
        The test of proportional hazards uses this, with factors that depend on the time.
        """
        terms = self._terms_at(x)
        event_factors = factors[self._order][self._event_rows]
        return self._gradient(terms, event_factors), self._hessian(terms, event_factors)

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        terms = self._terms_at(x)
        by_row = terms.risk_second * self._sum_while_at_risk(terms.log_first)

        def multiply(vector: Array) -> Array:
            changes = vector @ self.inputs
            denominator_changes = self._sum_over_risk_set(terms.risk_first * changes)
            from_events = self._sum_while_at_risk(terms.log_second * denominator_changes)
            return self.inputs @ (by_row * changes + terms.risk_first * from_events)

        return multiply

    def hessian_diagonal(self, x: Array) -> Array:
        terms = self._terms_at(x)
        from_rows = self.inputs**2 @ (terms.risk_second * self._sum_while_at_risk(terms.log_first))
        from_events = self._denominator_gradients(terms) ** 2 @ terms.log_second
        return np.abs(from_rows + from_events)

    def row_gradients(self, x: Array) -> Iterator[Array]:
        """Yield each row's part of the gradient, as a column, in the order the rows were given.

        These are the negated score residuals, on which Lin and Wei's (1989) robust errors rest.
        """
        terms = self._terms_at(x)
        events = self._event_rows
        cumulative_hazards = self._sum_while_at_risk(terms.log_first)
        risk_set_means = self._denominator_gradients(terms) / terms.denominators
        gradients = np.empty(self.inputs.shape)
        for index, (column, means) in enumerate(zip(self.inputs, risk_set_means, strict=True)):
            cumulative_means = self._sum_while_at_risk(terms.log_first * means)
            gradients[index] = terms.risk_first * (column * cumulative_hazards - cumulative_means)
            schoenfeld_residuals = column[events] - self._mean_over_ties(means)
            gradients[index, events] -= self._weights[events] * schoenfeld_residuals
        yield gradients[:, np.argsort(self._order)]

    def margins(self, ray: Array) -> Array:
        """Return the numbers that show whether the loss falls for ever in the direction `ray`.

        It does if some are positive and none is negative. Moving the coefficients by `ray` changes
        every row's linear predictor. Each event gets two numbers: its own row's change minus the
        largest change among the rows then at risk, and its own minus the smallest.
        """
        changes = ray @ self.inputs
        largest = self._times_at_risk.max_covering(changes)[self._time_of_event]
        smallest = -self._times_at_risk.max_covering(-changes)[self._time_of_event]
        event_changes = changes[self._event_rows]
        return np.concatenate([event_changes - largest, event_changes - smallest])

    def concordance(self, x: Array) -> tuple[float, float]:
        """Return the numbers of concordant and of comparable pairs, whose ratio is Harrell's C.

        A comparable pair is an event and a row that is at risk then and outlives it. The pair is
        concordant if `x` gives the event the higher risk, and counts half if the risks are equal
        (Harrell et al., 1982). The rows' weights are not used.
        """
        risk_ranks = np.unique(x @ self.inputs + self._offsets, return_inverse=True)[1]
        event_ranks = risk_ranks[self._event_rows]

        def concordant_pairs(ranks: Array, lengths: Array) -> float:
            """Count the pairs of an event and a row of lower predicted risk, with a tie as half.

            `ranks` ranks the rows by risk. Event i is paired with the first `lengths[i]` of them.
            """
            limits = np.concatenate([event_ranks, event_ranks + 1])
            return float(count_below(ranks, np.tile(lengths, 2), limits).sum()) / 2

        # The rows that are sorted before an event's time outlive it. But some of them are not at
        # risk then, because they are in another stratum or enter later, and those are taken off.
        sorted_before = self._event_rows[self._first_event_of_time][self._time_of_event]
        by_entry = np.argsort(self._entries, kind="stable")
        times = self._event_times[self._time_of_event]
        not_at_risk = np.searchsorted(self._entries[by_entry], times, side="right")
        concordant = concordant_pairs(risk_ranks, sorted_before)
        if not_at_risk.any():
            concordant -= concordant_pairs(risk_ranks[by_entry], not_at_risk)
        return concordant, float((sorted_before - not_at_risk).sum())


def time_ranks(times: Array) -> Array:
    """Return each time's rank, from 0. Times that differ only by rounding error share a rank."""
    distinct, indices = np.unique(times, return_inverse=True)
    differs_from_previous = np.diff(distinct) > _TIE_TOLERANCE * np.abs(distinct).mean()
    return np.concatenate([[0], np.cumsum(differs_from_previous)])[indices]


def _exit_and_entry_keys(times: Array, starts: Array | None, strata: Array) -> tuple[Array, Array]:
    """Return integer sort keys for the times at which each row leaves and enters the risk set.

    The keys rise from one stratum to the next, and within a stratum from late to early times. A row
    is thus at risk at just those times whose keys lie from its exit key to below its entry key.
    """
    ranks = time_ranks(-(times if starts is None else np.concatenate([times, starts])))
    exits = ranks[: len(times)]
    before_all_times = ranks.max() + 1
    entries = before_all_times if starts is None else np.maximum(ranks[len(times) :], exits + 1)
    stratum_keys = strata * (before_all_times + 1)
    return stratum_keys + exits, stratum_keys + entries
