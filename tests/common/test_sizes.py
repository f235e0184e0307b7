"""A model above one of the limits on size is refused, with its size and the limit."""

import pytest

from sadmm_flwr import InputError, fit
from sadmm_flwr.studies.inference import random_intercept
from tests.support.studies import study

FRAME = study(30)


def test_a_network_that_is_too_wide_is_refused():
    with pytest.raises(InputError, match="3,000,001 parameters, and the limit is 2,000,000"):
        fit(FRAME[["age", "amount"]], "amount", hidden=10**6)


def test_a_random_intercept_with_too_many_terms_is_refused(monkeypatch):
    monkeypatch.setattr(random_intercept, "RANDOM_INTERCEPT_LIMIT", 2)
    with pytest.raises(InputError, match="a random intercept allows 2 terms, not 3"):
        fit({"north": FRAME}, "amount ~ age + dose + (1 | arm)")
