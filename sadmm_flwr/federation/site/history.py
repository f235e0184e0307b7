"""The runs that a site has sent figures for. It keeps their options, and none of their data."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.common.validation import validated
from sadmm_flwr.federation.site.disclosure.evidence import Variable
from sadmm_flwr.studies.queries.job import Job

FILE_NAME, VERSION = "runs.json", 1
_KEPT_JOBS = 64  # that are agreed or under way


def key_of(job: Job) -> str:
    return hashlib.sha256(job.encode().encode()).hexdigest()[:24]


@dataclass
class Entry:
    """One job. A run has one for its summaries and one for its model."""

    key: str  # the same at all sites, and for runs that send sums of the same columns
    job: str
    table: str  # the file's hash
    variables: list[Variable]
    widths: list[list[int]]  # of its subsets
    protected: list[str] = field(default_factory=list)  # the sites that relied on the masks

    @classmethod
    def of(
        cls, job: Job, table: str, variables: list[Variable], widths: list[list[int]]
    ) -> "Entry":
        same = replace(job, run="", methods=[], by_site=False, hidden=[], activation=Job.activation)
        return cls(key_of(same), same.encode(), table, variables, widths)


@dataclass
class Agreement:
    entry: Entry
    seen: int  # the entries that it was judged against


@dataclass
class _Stored:
    entries: list[Entry] = field(default_factory=list)
    agreed: dict[str, Agreement] = field(default_factory=dict)  # no figure has left yet
    begun: list[str] = field(default_factory=list)
    version: int = VERSION


class History:
    def __init__(self, directory: Path) -> None:
        self._directory, self._path = directory, directory / FILE_NAME

    def _load(self) -> _Stored:
        if not self._path.exists():
            return _Stored()
        try:
            values = json.loads(self._path.read_text(encoding="utf-8"))
            if values["version"] > VERSION:
                raise ValueError("it is from a newer release")
            return validated(_Stored, values)
        except (ValueError, KeyError, TypeError) as error:
            cause = "cannot read its record of earlier runs"
            raise InputError(f"{cause}, {self._path}: {error}", cause) from None

    def _save(self, stored: _Stored) -> None:
        write_secret(self._path, json.dumps(asdict(stored)))

    def entries(self) -> list[Entry]:
        """The oldest first."""
        return self._load().entries

    def released_row_sets(self, table: str) -> list[Array]:
        """Release 0.1 kept only which rows each run had, as bits."""
        paths = sorted(self._directory.glob(f"rows-{table[:16]}-*.npy"))
        return [np.flatnonzero(np.unpackbits(bits)) for path in paths for bits in np.load(path)]

    def agree(self, job: Job, stamp: str, entry: Entry) -> None:
        """For the file as `stamp` has it. This leaves no mark against later runs."""
        stored = self._load()
        stored.agreed[f"{key_of(job)} {stamp}"] = Agreement(entry, len(stored.entries))
        stored.agreed = dict(list(stored.agreed.items())[-_KEPT_JOBS:])
        self._save(stored)

    def begin(self, job: Job, stamp: str) -> bool:
        """Record the job before its first figure leaves. False if no agreement to it stands."""
        stored, key = self._load(), f"{key_of(job)} {stamp}"
        if key in stored.begun:
            return True
        agreement = stored.agreed.pop(key, None)
        if agreement is None or agreement.seen != len(stored.entries):
            return False
        entry = agreement.entry
        if not any((own.key, own.table) == (entry.key, entry.table) for own in stored.entries):
            stored.entries.append(entry)
        stored.begun = [*stored.begun, key][-_KEPT_JOBS:]
        self._save(stored)
        return True
