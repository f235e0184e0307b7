"""This module defines what a query is given at a site: its rows, privacy rules and secret keys."""

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.federation.masking.keys import Keyring, MaskedExchange
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.site import SiteData


class Participant(SiteData):
    """A participant is what a query works on at a site: the site's rows for one analysis.

    It also has the guard that applies the site's privacy rules, and the keys for secure
    aggregation. `TableSite` sets those attributes for each request.
    """

    guard: Guard | None  # A simulated site has none.
    keyring: Keyring
    exchange: MaskedExchange | None  # It is None if the request is not masked.

    def under(self, job: Job) -> "Participant":
        """Return this site's data for `job`, the options of a later stage of the same run.

        The table is not read again if the same rows and columns are used.
        """
        successor = Participant(self.name, job, self._load, self._cache)
        vars(successor).update(vars(super().under(job)))
        return successor

    def required_guard(self) -> Guard:
        """Return the object that applies the site's privacy rules, or raise an `InputError`.

        A simulated site has none.
        """
        if self.guard is None:
            raise InputError("a simulated site cannot take part beside sites with rules")
        return self.guard

    def required_exchange(self) -> MaskedExchange:
        """Return the current request's keys for secure aggregation, or raise an `InputError`."""
        if self.exchange is None:
            raise InputError("the request lacks the public keys of the sites")
        return self.exchange


def as_participant(site: SiteData) -> Participant:
    """Return `site` unchanged, typed as the subclass that also has the site's rules and keys.

    Queries are always given that subclass, so this is only for the type checker.
    """
    assert isinstance(site, Participant)
    return site
