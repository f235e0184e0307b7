"""The server's side of `--secure`. To the job, all sites together look like one."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from flwr.client import NumPyClient
from flwr.common import NDArrays

from sadmm_flwr.common.arrays import Array, Sums
from sadmm_flwr.common.errors import SADMMError
from sadmm_flwr.common.text import printable
from sadmm_flwr.federation.coordinator import simulated
from sadmm_flwr.federation.masking import masks as masking
from sadmm_flwr.federation.masking.keys import BLINDED, GROUP, LEAST, MASKED, NO_KEY, NUMBER, PEERS
from sadmm_flwr.federation.site.steps import SEALED, GroupKey, Outline, PooledConsent, PublicKey
from sadmm_flwr.flower import wire
from sadmm_flwr.protocol import summation
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.method import Record, site_order
from sadmm_flwr.studies.channel import SILENT, Federation, complaint, gather
from sadmm_flwr.studies.fit import intake
from sadmm_flwr.studies.queries.job import Job
from sadmm_flwr.studies.queries.query import ANSWER, JOB, SUMS, TASK, from_config, pack
from sadmm_flwr.studies.queries.summary import Moments, Summarize, Wanted, cause_key
from sadmm_flwr.studies.queries.training import Round
from sadmm_flwr.studies.tables import spellings
from sadmm_flwr.studies.tables.accounts import Account
from sadmm_flwr.studies.tables.design.pooling import Pooled, level_order
from sadmm_flwr.studies.tables.design.summary import ColumnSummary, Summary
from sadmm_flwr.studies.tables.sample import OWN

EVERYONE = "all sites"
_ATTEMPTS = 4

Answers = dict[str, dict[str, Any]]  # by site
Outcome = TypeVar("Outcome")


class _Dropout(Exception):
    """A site was silent, or has lost its key."""


class MaskedFederation:
    least: int | None = None

    def __init__(self, inner: Federation) -> None:
        self._inner, self._number = inner, 0
        self.least_count = 1  # the largest of the sites' rules
        self._keys: dict[str, str] = {}  # what every masked request carries
        self._outlined: tuple[str, dict[str, Summary]] = "", {}  # the last job, and its outlines

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        if config[TASK] == Summarize.name:
            return [Summarize().reply(self._summary(config))[2] | {wire.SITE: EVERYONE}]
        query = from_config(config)
        if not query.discloses().figures:
            return self._inner.ask(config, arrays)
        merged = query.merges_cells and self.least_count > 1
        return [self.total(config, merged=merged) | {wire.SITE: EVERYONE}]

    def _everyone(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> Answers:
        """Of the job's sites: no subset of them is ever asked. A refusal ends the run."""
        answers, causes = gather(self._inner, config, dict, arrays)
        names = Job.decode(config[JOB]).sites
        lacking = {name: causes.get(name, SILENT) for name in names if name not in answers}
        if faults := {n: c for n, c in lacking.items() if c not in (SILENT, NO_KEY)}:
            raise SADMMError(complaint(faults))
        if lacking:
            raise _Dropout(complaint(lacking))
        return {name: answers[name] for name in sorted(names, key=site_order)}

    def _exchange(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> Answers:
        self._number += 1
        return self._everyone(config | self._keys | {NUMBER: self._number}, arrays)

    def _with_keys(self, config: dict[str, Any], exchanges: Callable[[], Outcome]) -> Outcome:
        """If a site drops out, the shares are useless, and all begin again under new keys."""
        job, cause = {JOB: config[JOB]}, ""
        for attempt in range(_ATTEMPTS):
            time.sleep(attempt)
            try:
                if not self._keys:
                    found = self._everyone(job | PublicKey().config())
                    self._keys = {PEERS: json.dumps({n: own[ANSWER] for n, own in found.items()})}
                    dealt = self._exchange(job | GroupKey().config()).values()
                    self._keys[GROUP] = max((own[ANSWER] for own in dealt), key=len)
                return exchanges()
            except _Dropout as dropout:
                self._keys, cause = {}, str(dropout)
            except SADMMError:
                raise
            except (KeyError, TypeError, ValueError) as error:
                raise SADMMError(f"a masked answer is not sound: {printable(str(error))}") from None
        raise SADMMError(
            f"{cause}; a masked sum needs every site, so nothing was unmasked; "
            "--resume goes on once it is back"
        )

    def total(
        self, config: dict[str, Any], arrays: Sequence[Array] = (), merged: bool = False
    ) -> dict[str, Any]:
        """The answer that one site with all rows would give to a `SumQuery`."""

        def exchange() -> dict[str, Any]:
            asked = config
            if merged:
                asked = config | {LEAST: self.least_count}
                asked |= {BLINDED: self._blinded(asked)}
            answers = list(self._exchange(asked, arrays).values())
            total = masking.unmask(answer[MASKED] for answer in answers)
            return {ANSWER: answers[0][ANSWER], SUMS: pack(total)}

        return self._with_keys(config, exchange)

    def _blinded(self, config: dict[str, Any]) -> bytes:
        """A sum that only the sites can read."""
        shares = [own[MASKED] for own in self._exchange(config).values()]
        return masking.blinded_total(shares, self._number)

    def _outlines(self, config: dict[str, Any]) -> dict[str, Summary]:
        def ask(step: Outline) -> Answers:
            return self._exchange({JOB: config[JOB]} | step.config())

        def exchanges() -> dict[str, Summary]:
            # Sorted, the sealed texts are in no site's order.
            tallies = sorted(own[SEALED] for own in ask(Outline()).values())
            names = sorted(own[SEALED] for own in ask(Outline(tallies)).values())
            return {n: Summarize().read(own) for n, own in ask(Outline(tallies, names)).items()}

        if self._outlined[0] != config[JOB]:
            self._outlined = config[JOB], self._with_keys(config, exchanges)
        return self._outlined[1]

    def obtain_consent(self, config: dict[str, Any], earlier: dict[str, list[list[int]]]) -> None:
        """Let the sites judge their pooled counts. Raises if one of them refuses."""
        columns = []
        if Job.decode(config[JOB]).preparation is None:
            pooled = Pooled.of(self._outlines(config), [])
            columns = [_wanted(name, pooled) for name in pooled.columns]

        def exchanges() -> None:
            totals: list[bytes] = []
            for _ in range(2):
                totals.append(
                    self._blinded(config | PooledConsent(columns, earlier, *totals).config())
                )
            self._exchange(config | PooledConsent(columns, earlier, *totals).config())

        self._with_keys(config, exchanges)

    def _summary(self, config: dict[str, Any]) -> Summary:
        outlines = self._outlines(config)
        pooled = Pooled.of(outlines, intake.reading_notes(outlines))
        wanted = [_wanted(name, pooled) for name in pooled.columns]
        causes = {cause_key(e): e for own in outlines.values() for e in own.accounts[OWN].left_out}
        query = Moments(wanted, list(causes.values()))
        # Squares about the mean lose no digits, so the mean comes first.
        first = query.read(self.total(config | query.config()))
        for column, (present, _, total, _) in zip(wanted, first["moments"].tolist(), strict=True):
            column.center = total / max(present, 1)
        sums = query.read(self.total(config | query.config()))
        left_out = zip(query.causes, sums["left_out"].tolist(), strict=True)
        account = Account(
            round(float(sums["read"])), [replace(e, rows=round(n)) for e, n in left_out]
        )
        matched = zip(Job.decode(config[JOB]).format.codes(), sums["matched"], strict=True)
        return replace(
            pooled.reference,
            columns=_columns(pooled, wanted, sums),
            notes=pooled.notes,
            accounts={OWN: account},
            matched=[code for code, sites in matched if sites],
            shares_file=True,
            members=list(outlines),
            other_names=[
                name for own in outlines.values() for name in own.other_names or own.names
            ],
        )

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
        return simulated.run(lambda own: own.train(initial, config, options, rounds), [everyone])


def _wanted(name: str, pooled: Pooled) -> Wanted:
    by_site = pooled.columns[name]
    levels = {site: column.counts or {} for site, column in by_site.items()}
    counted = all(c.counts is not None or not (c.present or c.binary) for c in by_site.values())
    chosen = spellings.unify(list(levels.values())) if counted else {}
    unified = {site: {chosen[word]: 0 for word in own} for site, own in levels.items() if chosen}
    if pooled.separate and (warning := spellings.disagreement(name, unified, True)):
        pooled.notes.append(warning)
    return Wanted({site: column.position for site, column in by_site.items()}, list(chosen))


def _columns(pooled: Pooled, wanted: list[Wanted], sums: Sums) -> list[ColumnSummary]:
    counts, columns = iter(sums["counts"].tolist()), []
    for (name, by_site), asked, own, (present, missing, _, squares) in zip(
        pooled.columns.items(),
        wanted,
        pooled.reference.columns,
        sums["moments"].tolist(),
        strict=True,
    ):
        numeric = all(column.numeric for column in by_site.values())
        column = ColumnSummary(own.position, round(present), round(missing), numeric, role=own.role)
        column.mean, column.squares = asked.center, squares
        column.counts = {word: round(next(counts)) for word in asked.words} or None
        column.binary = numeric and all(c.binary or not c.present for c in by_site.values())
        if any(c.order for c in by_site.values()):
            chosen = spellings.unify([asked.words])
            column.order = level_order(name, by_site, set(chosen.values()), chosen, pooled.notes)
        columns.append(column)
    return columns


class _Everyone(NumPyClient):
    """Answers as one site that held all rows would."""

    site = EVERYONE

    def __init__(self, federation: MaskedFederation) -> None:
        self._federation = federation
        self.error: SADMMError | None = None

    def fit(self, parameters: NDArrays, config: Any) -> Any:
        # A ceiling is meant for the sum of the losses, which no site knows.
        config = {key: value for key, value in config.items() if key != f"{wire.REQUEST}-ceiling"}
        try:
            total = np.frombuffer(self._federation.total(config, parameters)[SUMS], dtype="<f8")
        except SADMMError as error:
            self.error = error
            raise
        reply = summation.from_vector(Round(parameters, config).request, total)
        return parameters, reply.sender.rows, wire.encode_reply(reply)
