"""Runs that wait for a site's operator, and `sadmm allow`."""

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

VERSION = 1
_KEPT_REQUESTS = 50


def token_of(job: Job) -> str:
    """Names a run by what its operator is shown, so that it holds when the command is repeated."""
    shown = json.dumps(audit.options_of(job), sort_keys=True)
    return hashlib.sha256(shown.encode()).hexdigest()[:10]


@dataclass
class Request:
    token: str
    site: str
    options: dict[str, Any]
    objection: str | None  # None if it only waits because every run does
    run: str | None = None  # the one that has used the approval
    version: int = VERSION


class Approvals:
    """The site writes requests, and its operator's command copies one to the allowed."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._asked, self._allowed = directory / "requests", directory / "allowed"

    def request(self, site: str, job: Job, objection: str | None) -> None:
        request = Request(token_of(job), site, audit.options_of(job), objection)
        _write(self._asked, request)
        for path in sorted(self._asked.glob("*.json"), key=_age)[:-_KEPT_REQUESTS]:
            path.unlink()

    def requests(self) -> list[Request]:
        return [_read(path) for path in sorted(self._asked.glob("*.json"), key=_age)]

    def allow(self, request: Request) -> None:
        audit.record_approval(self.directory, request.token, request.options, request.objection)
        _write(self._allowed, request)
        (self._asked / f"{request.token}.json").unlink()

    def granted(self, job: Job) -> Request | None:
        path = self._allowed / f"{token_of(job)}.json"
        request = _read(path) if path.is_file() else None
        return request if request and request.run in (None, job.run) else None

    def use(self, job: Job) -> None:
        """From now on the approval holds for this run alone."""
        if (request := self.granted(job)) and request.run is None:
            _write(self._allowed, replace(request, run=job.run))


def _age(path: Path) -> float:
    return path.stat().st_mtime


def _write(folder: Path, request: Request) -> None:
    write_secret(folder / f"{request.token}.json", json.dumps(asdict(request)))


def _read(path: Path) -> Request:
    try:
        return validated(Request, json.loads(path.read_text(encoding="utf-8")))
    except ValueError as error:
        raise InputError(
            f"{path} is damaged: {error}", "an approval of its own is damaged"
        ) from None
