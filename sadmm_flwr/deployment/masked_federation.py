"""The server's side of `--secure`. To the job, all sites together look like one."""

import hashlib
import json
import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from flwr.client import NumPyClient
from flwr.common import NDArrays

from sadmm_flwr.arrays import Array, flatten
from sadmm_flwr.deployment import masked_site, masking
from sadmm_flwr.deployment.masked_site import COLUMNS, MASKED, NUMBER, PEERS, ROUND_FIELDS
from sadmm_flwr.errors import InputError, SADMMError
from sadmm_flwr.exchange import MODEL, Reply, Request
from sadmm_flwr.fitting import site
from sadmm_flwr.fitting.channel import SILENT, Federation, complaint, gather, parse_summary
from sadmm_flwr.fitting.local import Simulated
from sadmm_flwr.flower import engines, wire
from sadmm_flwr.methods.method import Record, Traits
from sadmm_flwr.result import Result
from sadmm_flwr.tables import spellings
from sadmm_flwr.tables.pooling import align
from sadmm_flwr.tables.summary import ColumnSummary, Summary
from sadmm_flwr.text import printable
from sadmm_flwr.validation import validated

EVERYONE = "all sites"
_ATTEMPTS = 4


class MaskedFederation:
    least: int | None = None

    def __init__(self, inner: Federation) -> None:
        self._inner, self._number = inner, 0
        self._sites: list[str] = []  # fixed by the first exchange: no subset is ever asked
        self._keys: dict[str, str] = {}

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        if config[site.TASK] == site.SUMMARIZE:
            answer = {site.ANSWER: json.dumps(asdict(self._summary(config)))}
            return [answer | {wire.SITE: EVERYONE}]
        return [{wire.SITE: EVERYONE, site.SUMS: self.total(config)[0].astype("<f8").tobytes()}]

    def _everyone(
        self, config: dict[str, Any], arrays: Sequence[Array]
    ) -> dict[str, dict[str, Any]] | str:
        """All sites' answers, or who dropped out. Any other fault ends the run."""
        answers, causes = gather(self._inner, config, dict, arrays)
        names = self._sites or [*answers, *causes]
        lacking = {name: causes.get(name, SILENT) for name in names if name not in answers}
        if faults := {n: c for n, c in lacking.items() if c not in (SILENT, masked_site.NO_KEY)}:
            raise SADMMError(complaint(faults))
        return complaint(lacking) if lacking else {name: answers[name] for name in names}

    def _exchange(
        self, config: dict[str, Any], arrays: Sequence[Array], masked: bool
    ) -> dict[str, dict[str, Any]]:
        """A failed attempt's shares are useless without the missing one, and are dropped."""
        for attempt in range(_ATTEMPTS):
            time.sleep(attempt)
            found: dict[str, dict[str, Any]] | str = {}
            if masked and not self._keys:
                found = self._everyone(
                    {site.JOB: config[site.JOB], site.TASK: masked_site.KEYS}, []
                )
                if not isinstance(found, str):
                    self._keys = {name: str(own[site.ANSWER]) for name, own in found.items()}
            if not isinstance(found, str):
                self._number += 1
                extra = {PEERS: json.dumps(self._keys), NUMBER: self._number} if masked else {}
                found = self._everyone(config | extra, arrays)
            if not isinstance(found, str):
                return found
            self._keys = {}
        raise SADMMError(
            f"{found}; a masked sum needs every site, so nothing was unmasked; "
            "--resume goes on once it is back"
        )

    def total(
        self, config: dict[str, Any], arrays: Sequence[Array] = ()
    ) -> tuple[Array, list[dict[str, Any]]]:
        answers = list(self._exchange(config, arrays, masked=True).values())
        try:
            return masking.unmask(answer[MASKED] for answer in answers), answers
        except (KeyError, TypeError, ValueError) as error:
            raise SADMMError(f"the masked sum is not sound: {printable(str(error))}") from None

    def _summary(self, config: dict[str, Any]) -> Summary:
        found = self._exchange(config | {site.TASK: masked_site.OUTLINE}, [], masked=False)
        if len(found) < masking.FEWEST_SITES:
            raise InputError(
                f"--secure needs {masking.FEWEST_SITES} sites or more, and there are {len(found)}"
            )
        try:
            outlines = {name: parse_summary(metrics) for name, metrics in found.items()}
        except (KeyError, TypeError, ValueError) as error:
            raise SADMMError(f"a site's outline is not sound: {printable(str(error))}") from None
        self._sites, notes = list(outlines), list[str]()
        notes += [f"{name}: {note}" for name, own in outlines.items() for note in own.notes]
        reference, aligned = align(outlines, notes)
        wanted = [
            _wanted(name, by_site, notes, not reference.part) for name, by_site in aligned.items()
        ]
        for _ in range(2):  # squares about the mean lose no digits, so the mean comes first
            sums = self.total(
                config | {site.TASK: masked_site.MOMENTS, COLUMNS: json.dumps(wanted)}
            )[0]
            values, columns = iter(sums[1:].tolist()), []
            for item, own, by_site in zip(wanted, reference.columns, aligned.values(), strict=True):
                present, missing, total, squares = (next(values) for _ in range(4))
                counts = item["words"] and {word: round(next(values)) for word in item["words"]}
                item["center"], kinds = total / max(present, 1), by_site.values()
                numeric = all(column.numeric for column in kinds)
                binary = numeric and all(column.binary or not column.present for column in kinds)
                figures = round(present), round(missing), numeric, item["center"], squares
                columns.append(ColumnSummary(own.position, *figures, counts, binary, own.role))
        digest = hashlib.sha256(repr([(n, own.digest) for n, own in outlines.items()]).encode())
        names, named, target = reference.names, reference.named, reference.target
        pooled = Summary(
            names, named, target, columns, digest.hexdigest(), notes, True, round(sums[0])
        )
        pooled.members = self._sites
        pooled.other_names = [name for own in outlines.values() for name in own.names]
        return pooled

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        everyone, report = _Everyone(self), options["on_round"]

        def on_round(record: Record) -> None:
            if everyone.error is not None:
                raise everyone.error
            if report:
                report(record)

        options = options | {"on_round": on_round}
        return engines.run(
            lambda manager: Simulated(manager, 1).train(initial, config, options, rounds),
            [everyone],
            "local",
        )


def _wanted(
    name: str, by_site: dict[str, ColumnSummary], notes: list[str], compare: bool
) -> dict[str, Any]:
    levels = {site: column.counts or {} for site, column in by_site.items()}
    counted = all(c.counts is not None or not (c.present or c.binary) for c in by_site.values())
    chosen = spellings.unify(list(levels.values())) if counted else {}
    unified = {site: {chosen[word]: 0 for word in own} for site, own in levels.items() if chosen}
    if compare and (warning := spellings.disagreement(name, unified, True)):
        notes.append(warning)
    positions = {site: column.position for site, column in by_site.items()}
    return {"positions": positions, "words": list(chosen) or None, "center": 0.0}


class _Everyone(NumPyClient):
    """Answers as one site that held all rows would."""

    site = EVERYONE

    def __init__(self, federation: MaskedFederation) -> None:
        self._federation = federation
        self.error: SADMMError | None = None

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        request, size = wire.decode(Request, config), flatten(parameters).size
        config = {key: value for key, value in config.items() if key != wire.PREFIX + "ceiling"}
        try:
            sums, answers = self._federation.total(config, parameters)
        except SADMMError as error:
            self.error = error
            raise
        head, gradient, hessian = np.split(sums, [len(ROUND_FIELDS), len(ROUND_FIELDS) + size])
        unusable, rows, fingerprint, seconds, loss, gaining, losing = head.tolist()
        traits: list[Any] = [
            validated(Traits, json.loads(answer[site.ANSWER])) for answer in answers
        ]
        reply = Reply(
            np.zeros(0), round=request["round"], step=request["step"], **asdict(Traits.of(traits))
        )
        reply.fingerprint, reply.seconds = fingerprint, seconds
        if not unusable:
            reply.loss, reply.gradient = loss, gradient
            reply.gaining, reply.losing = round(gaining), round(losing)
            reply.hessian = hessian if reply.step == MODEL else None
        return parameters, round(rows), wire.encode(reply)
