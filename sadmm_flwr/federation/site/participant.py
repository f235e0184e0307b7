"""This module adds a site's guard and keys to the rows that a query works on."""

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.federation.masking.keys import Keyring, MaskedExchange
from sadmm_flwr.federation.site.guard import Guard
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.site import SiteData


class Participant(SiteData):
    """A participant is a site's rows under one job, with the site's rules and its keys for masks.

    The pipeline hands one to every query, after it has set these attributes for the request.
    """

    guard: Guard | None  # A simulated site has none.
    keyring: Keyring
    exchange: MaskedExchange | None  # It is None if the request is not masked.

    def under(self, job: Job) -> "Participant":
        """Return the same participant for the run's next job, without reading the table again."""
        successor = Participant(self.name, job, self._load, self._cache)
        vars(successor).update(vars(super().under(job)))
        return successor

    def required_guard(self) -> Guard:
        """Return the site's guard. Raise an `InputError` if it is a simulated site without one."""
        if self.guard is None:
            raise InputError("a simulated site cannot take part beside sites with rules")
        return self.guard

    def required_exchange(self) -> MaskedExchange:
        """Return the keys of the current request. Raise an `InputError` if it came without any."""
        if self.exchange is None:
            raise InputError("the request lacks the public keys of the sites")
        return self.exchange


def as_participant(site: SiteData) -> Participant:
    """Return the site that a query was given, typed as the `Participant` that it always is."""
    assert isinstance(site, Participant)
    return site
