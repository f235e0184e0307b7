"""This module lets the coordinator put queries to its sites, whatever carries the messages."""

from collections.abc import Callable, Collection, Iterable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from sadmm_flwr.common.arrays import Array, Sums, add_up
from sadmm_flwr.common.errors import InputError, SADMMError
from sadmm_flwr.common.text import listed, printable, quoted, without_option
from sadmm_flwr.flower import wire
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.method import site_order
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import JOB, Query
from sadmm_flwr.studies.queries.summary import Summarize
from sadmm_flwr.studies.tables.design.summary import Summary

Answer = TypeVar("Answer")

NO_ANSWER = "no answer in time"  # the cause that is given for a silent site
_ATTEMPTS = 3  # how often a site that is needed is asked, if it stays silent
_MOST_CAUSES = 3  # how many different causes one error message spells out
_LONGEST_CAUSE = 900  # characters


class Federation(Protocol):
    """A federation carries messages to a set of sites, whether they are remote or simulated."""

    # The fewest sites that must answer, if sites may come and go. With None, all must answer.
    least: int | None

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        """Send `config` and `arrays` to every site in a Flower fit message, and get the replies.

        Return each reply's dictionary of metrics, which holds that site's answer or its error.
        """

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        """Run the SADMM strategy with `options` for up to `rounds` rounds, and return its result.

        The model starts at `initial`, and `config` is added to every request.
        """


def collect_answers(
    federation: Federation,
    config: dict[str, Any],
    read: Callable[[dict[str, Any]], Answer],
    arrays: Sequence[Array] = (),
) -> tuple[dict[str, Answer], dict[str, str]]:
    """Send all sites one message, and turn each reply's metrics into an answer with `read`.

    Return the answers by site, and for each other site the reason why it gave no valid answer.
    """
    answers = {}
    causes = {}
    for metrics in federation.ask(config, arrays):
        name = str(metrics.get(wire.SITE, "?"))
        if name in answers:
            raise InputError(
                f"two live nodes both claim to be the site {quoted(name)}; give each its own name"
            )
        try:
            if error := metrics.get(wire.ERROR):
                raise ValueError(error)
            answers[name] = read(metrics)
        except (ValueError, TypeError, KeyError) as error:
            causes[name] = printable(str(error), _LONGEST_CAUSE)
    return {name: answers[name] for name in sorted(answers, key=site_order)}, causes


def failure_message(causes: dict[str, str]) -> str:
    """Return one line that says why sites did not answer, given the cause for each site.

    Sites with the same cause are named together. A cause may advise leaving its site out with the
    option `--without`; causes that differ only in the site named there count as the same.
    """
    sites_by_cause: dict[tuple[str, ...], list[str]] = {}
    for name, cause in causes.items():
        around_advice = tuple(cause.split(without_option([name])))
        sites_by_cause.setdefault(around_advice, []).append(name)
    groups = list(sites_by_cause.items())
    clauses = []
    for around_advice, names in groups[:_MOST_CAUSES]:
        noun = "site" if len(names) == 1 else "sites"
        clauses.append(f"{noun} {listed(names)}: {without_option(names).join(around_advice)}")
    if others := [name for _, names in groups[_MOST_CAUSES:] for name in names]:
        clauses.append(f"nor do {listed(others)} answer")
    return "; ".join(clauses)


class Channel:
    """A channel lets the coordinator put queries to a set of sites, and collects their answers.

    With every query it sends the job, which holds the run's settings, such as the columns to use.

    Parameters
    ----------
    federation : Federation
        The connection to the sites. `consult` opens one, and passes it to the function `work`.
    job : Job
        Which rows and columns the sites use, and whether they mask their answers.

    Attributes
    ----------
    sites : collection of str
        The sites whose answers are needed. `summaries` sets them. Until then, all sites count.
    exchanges : int
        How many times the sites have been asked, not counting the rounds of training.
    """

    def __init__(self, federation: Federation, job: Job) -> None:
        self.federation = federation
        self.job = job
        self.sites: Collection[str] = ()
        self.exchanges = 0

    def with_job(self, **changes: Any) -> "Channel":
        """Return a channel to the same sites that sends changed run settings (its `job`).

        The new channel goes on counting exchanges from this one's number, so use it in its place.

        Parameters
        ----------
        **changes
            The new values of fields of `Job`, by name.
        """
        successor = copy(self)
        successor.job = replace(self.job, **changes)
        return successor

    def with_sites(self, sites: Iterable[str]) -> "Channel":
        """Return a copy of this channel that needs and returns the answers of only these sites.

        Parameters
        ----------
        sites : iterable of str
            The names of those sites.
        """
        successor = copy(self)
        successor.sites = [str(name) for name in sites]
        return successor

    def config(self) -> dict[str, Any]:
        """Return the Flower config entry that carries the run's settings in every request."""
        return {JOB: self.job.encode()}

    def summaries(self, notes: list[str]) -> dict[str, Summary]:
        """Ask each site for a summary of its columns, and from then on use only those that answer.

        Parameters
        ----------
        notes : list of str
            If the run can do without a site that gives no summary, a sentence is appended here.

        Returns
        -------
        dict of str to Summary
            Each site's names of columns, counts, means and sums of squares. A secure run gives
            one summary for all sites together.

        Raises
        ------
        SADMMError
            If too few sites answer.
        """
        fewest = self.federation.least
        summaries, causes = self.ask(Summarize())
        if causes and fewest is None:
            raise SADMMError(failure_message(causes))
        if len(summaries) < (fewest or 1):
            counts = f"only {len(summaries)} of the {fewest} sites needed can answer"
            raise SADMMError(f"{counts}; {failure_message(causes)}")
        notes += [f"site {quoted(name)} could not summarize: {why}" for name, why in causes.items()]
        self.sites = list(summaries)
        return summaries

    def ask(self, query: Query[Answer]) -> tuple[dict[str, Answer], dict[str, str]]:
        """Put a query to the sites, and return each site's answer.

        A site that is needed and stays silent, as it does while it restarts, is asked again.

        Parameters
        ----------
        query : Query
            The question, with its arguments.

        Returns
        -------
        answers : dict
            The answers, by site. A secure run gives only their sum, under the name "all sites".
        causes : dict of str to str
            For each site that gave no answer, the reason.
        """
        config = self.config() | query.config()
        all_are_needed = self.sites or self.federation.least is None
        answers: dict[str, Answer] = {}
        for _ in range(_ATTEMPTS):
            self.exchanges += 1
            new_answers, new_causes = collect_answers(self.federation, config, query.read)
            answers |= new_answers
            sites = self.sites or [*answers, *new_causes]
            causes = {
                site: new_causes.get(site, NO_ANSWER) for site in sites if site not in answers
            }
            if not (all_are_needed and NO_ANSWER in causes.values()):
                break
        in_order = sorted(sites, key=site_order)
        return {site: answers[site] for site in in_order if site in answers}, causes

    def total(self, query: Query[Sums]) -> Sums:
        """Put a query to the sites, and return the sum of their answers.

        Parameters
        ----------
        query : SumQuery
            The question, with its arguments.

        Returns
        -------
        dict of str to array
            The sums over all sites, under the names that the query's `compute` gives them.

        Raises
        ------
        SADMMError
            If a site gives no answer. The message names the site and the cause.
        """
        answers, causes = self.ask(query)
        if causes:
            raise SADMMError(failure_message(causes))
        return add_up(answers.values())
