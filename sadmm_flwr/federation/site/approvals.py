"""This module stores the runs that need a site operator's approval, and those that got it."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.storage import write_secret
from sadmm_flwr.common.validation import validated
from sadmm_flwr.federation.site import audit
from sadmm_flwr.studies.queries.job import Job

VERSION = 1  # of the file that holds one request
_KEPT_REQUESTS = 50


def token_of(job: Job) -> str:
    """Return the short name that a site's operator gives to `sadmm allow` to approve an analysis.

    It is a hash of the options that the operator is shown, so a repeated command gets the same one.
    """
    shown = json.dumps(audit.options_of(job), sort_keys=True)
    return hashlib.sha256(shown.encode()).hexdigest()[:10]


@dataclass
class ApprovalRequest:
    """This record asks a site's operator to allow one run that the site's privacy rules hold up.

    Once granted, the same record is kept as the approval. It is stored as JSON under the names of
    its fields, so those must not change.
    """

    token: str
    site: str
    options: dict[str, Any]
    objection: str | None  # It is None if the run waits only because of `require_approval`.
    run: str | None = None  # the identifier of the run that has used the approval
    version: int = VERSION


class Approvals:
    """This class keeps, as files in `directory`, the runs that a site's operator is to approve.

    The site writes each into the subfolder "requests", and `sadmm allow` moves it to "allowed".
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._requested = directory / "requests"
        self._allowed = directory / "allowed"

    def request(self, site: str, job: Job, objection: str | None) -> None:
        """Write a file that asks the site's operator to allow the analysis `job`.

        `objection` says which privacy rule it breaks, if any. If many such files wait, the oldest
        are deleted.
        """
        request = ApprovalRequest(token_of(job), site, audit.options_of(job), objection)
        _write_request(self._requested, request)
        for path in self._files_by_age()[:-_KEPT_REQUESTS]:
            path.unlink()

    def pending(self) -> list[ApprovalRequest]:
        """Return the requested analyses that the site's operator has yet to allow, oldest first."""
        return [_read_request(path) for path in self._files_by_age()]

    def _files_by_age(self) -> list[Path]:
        """Return the files of the requests that await the operator's approval, oldest first."""
        return sorted(self._requested.glob("*.json"), key=lambda path: path.stat().st_mtime)

    def allow(self, request: ApprovalRequest) -> None:
        """Mark a requested analysis as approved for one run, and record that in the audit log.

        If a privacy rule had refused the analysis, the approval sets the rules aside for that run.
        """
        audit.record_approval(self.directory, request.token, request.options, request.objection)
        _write_request(self._allowed, request)
        (self._requested / f"{request.token}.json").unlink()

    def approval_of(self, job: Job) -> ApprovalRequest | None:
        """Return the operator's approval of the analysis `job`, or None if there is none.

        An approval is good for one run, so one that another run has used does not count.
        """
        path = self._allowed / f"{token_of(job)}.json"
        request = _read_request(path) if path.is_file() else None
        return request if request and request.run in (None, job.run) else None

    def use(self, job: Job) -> None:
        """Mark the operator's approval of `job` as used by its run, so no other run can use it."""
        request = self.approval_of(job)
        if request and request.run is None:
            _write_request(self._allowed, replace(request, run=job.run))


def _write_request(folder: Path, request: ApprovalRequest) -> None:
    write_secret(folder / f"{request.token}.json", json.dumps(asdict(request)))


def _read_request(path: Path) -> ApprovalRequest:
    try:
        return validated(ApprovalRequest, json.loads(path.read_text(encoding="utf-8")))
    except ValueError as error:
        shareable = "one of its files of approvals is damaged"
        raise InputError(f"{path} is damaged: {error}", shareable) from None
