"""This module keeps a site's list of the analyses for which it has sent statistics.

It stores their options, and no rows or sums. The privacy checks compare each new analysis with
them, since the difference between two results could reveal rows.
"""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.common.validation import validated
from sadmm_flwr.federation.site.disclosure.evidence import TableColumn
from sadmm_flwr.studies.queries.job import Job

FILE_NAME = "runs.json"
VERSION = 2  # Version 1 wrote a job with all of its fields, and version 2 leaves out the defaults.
_KEPT_JOBS = 64  # of those that are agreed to, and of those that are under way


def key_of(job: Job) -> str:
    """Return a hash of an analysis's options, the same at every site and in every later release."""
    return hashlib.sha256(job.encode().encode()).hexdigest()[:24]


@dataclass
class PastJob:
    """This record describes an analysis for which a site has sent statistics, for later comparison.

    A run adds one for its summaries of the columns, and one for its model. It is stored as JSON
    under the names of its fields, so those must not change.
    """

    key: str  # It is the same for all jobs that send sums of the same columns.
    job: str  # the job's text
    table: str  # the hash of the site's file
    variables: list[TableColumn]
    widths: list[list[int]]  # the numbers of columns in each of the job's subsets of rows
    protected: list[str] = field(default_factory=list)  # the sites that relied on the masks

    @classmethod
    def of(
        cls, job: Job, table: str, variables: list[TableColumn], widths: list[list[int]]
    ) -> "PastJob":
        """Return the record of an analysis, with only the options that change what is summed.

        `table` is the hash of the site's file, and `variables` are the columns used. `widths` has
        the numbers of columns that are summed over each set of rows, such as the training rows.
        """
        job = replace(job, run="", methods=[], by_site=False, hidden=[], activation=Job.activation)
        return cls(key_of(job), job.encode(), table, variables, widths)


@dataclass
class Agreement:
    """An agreement is a site's consent to an analysis for which it has sent no statistic yet."""

    entry: PastJob
    seen: int  # how many past jobs there were when it was judged; one more makes it void


@dataclass
class _HistoryFile:
    """This record is the content of runs.json, in which a site remembers its earlier analyses.

    `entries` are those for which statistics have left. `agreed` has those that the site has
    consented to, but that have not begun. `begun` names recent ones that have, so that their later
    requests need no new check.
    """

    entries: list[PastJob] = field(default_factory=list)
    agreed: dict[str, Agreement] = field(default_factory=dict)
    begun: list[str] = field(default_factory=list)
    version: int = VERSION


class History:
    """A history keeps a site's earlier analyses in a file in `directory`.

    The privacy checks compare each new analysis with them, since a difference could reveal rows.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._path = directory / FILE_NAME

    def _load(self) -> _HistoryFile:
        """Read the site's file of earlier analyses, and convert it if it has an older format.

        Without a file, the history is empty. Raise an `InputError` if it is damaged or too new.
        """
        if not self._path.exists():
            return _HistoryFile()
        try:
            values = json.loads(self._path.read_text(encoding="utf-8"))
            if values["version"] > VERSION:
                raise ValueError("it is from a newer release")
            stored = validated(_HistoryFile, values)
            return stored if stored.version == VERSION else _from_version_1(stored)
        except (ValueError, KeyError, TypeError) as error:
            cause = "cannot read its record of earlier runs"
            raise InputError(f"{cause}, {self._path}: {error}", cause) from None

    def _save(self, stored: _HistoryFile) -> None:
        write_secret(self._path, json.dumps(asdict(stored)))

    def past_jobs(self) -> list[PastJob]:
        """Return the analyses for which the site has sent statistics, beginning with the oldest."""
        return self._load().entries

    def first_row_sets(self, table: str) -> list[Array]:
        """Return the indices of the rows that each run of sadmm-flwr 0.1 used in the site's file.

        The privacy checks compare new analyses with these rows, which are all that that version
        remembered of a run. `table` is the file's hash.
        """
        paths = sorted(self._directory.glob(f"rows-{table[:16]}-*.npy"))
        return [np.flatnonzero(np.unpackbits(bits)) for path in paths for bits in np.load(path)]

    def agree(self, job: Job, stamp: str, past: PastJob) -> None:
        """Store the site's consent to an analysis, which holds for the version `stamp` of its file.

        `past` is the record to add to the history if the analysis begins. Until then, it does not
        restrict later runs.
        """
        stored = self._load()
        stored.agreed[f"{key_of(job)} {stamp}"] = Agreement(past, len(stored.entries))
        stored.agreed = dict(list(stored.agreed.items())[-_KEPT_JOBS:])
        self._save(stored)

    def begin(self, job: Job, stamp: str) -> bool:
        """Return whether the site's consent to an analysis holds and, if so, add it to the history.

        Call it before any statistic leaves. A consent lapses if the site's file, whose version is
        `stamp`, has changed. Until the analysis begins, it also lapses if another one enters the
        history, since the privacy checks have not compared the two.
        """
        stored = self._load()
        name = f"{key_of(job)} {stamp}"
        if name in stored.begun:
            return True
        agreement = stored.agreed.pop(name, None)
        if agreement is None or agreement.seen != len(stored.entries):
            return False
        new = agreement.entry
        if not any((past.key, past.table) == (new.key, new.table) for past in stored.entries):
            stored.entries.append(new)
        stored.begun = [*stored.begun, name][-_KEPT_JOBS:]
        self._save(stored)
        return True


def _from_version_1(stored: _HistoryFile) -> _HistoryFile:
    """Convert a site's history of analyses from format 1, by computing each one's hash anew.

    A repeated analysis is thus still recognised. Consents to runs that were under way are dropped,
    because no run goes on across an upgrade.
    """
    entries = []
    for past in stored.entries:
        job = Job.decode(past.job)
        entries.append(replace(past, key=key_of(job), job=job.encode()))
    return _HistoryFile(entries)
