"""A table at a remote site, where the coordinator's options are not to be trusted."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from flwr.common import NDArrays

from sadmm_flwr.arrays import flatten
from sadmm_flwr.deployment import audit, disclosure
from sadmm_flwr.deployment.masked_site import KEYS, OUTLINE, PEERS, MaskedSite
from sadmm_flwr.deployment.rules import Rules
from sadmm_flwr.errors import InputError
from sadmm_flwr.exchange import IDENTIFY, LINEARIZED, MODEL, PROBE, Request
from sadmm_flwr.fitting import site
from sadmm_flwr.fitting.cache import RowCache
from sadmm_flwr.fitting.options import FORMAT_OPTIONS
from sadmm_flwr.fitting.site import Metrics
from sadmm_flwr.flower import wire
from sadmm_flwr.flower.client import refusal
from sadmm_flwr.flower.privacy import refuse_privacy_wrappers
from sadmm_flwr.methods.trust_region.inspection import PROBES_A_ROUND
from sadmm_flwr.tables import cells
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.preparation import Preparation
from sadmm_flwr.tables.selection import Selection
from sadmm_flwr.tables.summary import Summary, summarize
from sadmm_flwr.tables.table import Table
from sadmm_flwr.text import printable, quoted, without_small_counts

logger = logging.getLogger(__name__)


class GuardedSite(MaskedSite):
    """`own` has the site's own format options. `rules` need `state`, a folder that lasts."""

    def __init__(
        self,
        name: str,
        path: Path | None,
        own: Mapping[str, str],
        rules: Rules | None,
        state: Path | None,
        cache: RowCache | None = None,
    ) -> None:
        super().__init__(name, lambda selection, options: selection.read(path, options), cache)
        self._path, self._own, self._rules, self._state = path, own, rules, state
        self.least_count = rules.min_count if rules else 1
        self._least = rules.min_count if rules else disclosure.FEWEST_ROWS
        self._stamp: tuple[int, ...] = ()
        self.audited = False  # by itself; `join` keeps the log of whole messages

    def fit(self, parameters: NDArrays, config: Metrics) -> tuple[NDArrays, int, Metrics]:
        refuse_privacy_wrappers()
        try:
            self._notice_changes()
            if self._rules and site.JOB in config:
                _require_allowed(self._rules, config, flatten(parameters).size)
            reply = super().fit(parameters, config)
            for key in (wire.PREFIX + "gaining", wire.PREFIX + "losing"):  # only "any" matters
                if reply[2].get(key):
                    reply[2][key] = max(int(reply[2][key]), self.least_count)
        except Exception as error:
            reply = refusal(self._shareable(error), self.site)
        if self.audited and self._state and self.context:
            sent = reply[2] | {"arrays": flatten(reply[0])} | ({"rows": 1} if reply[1] else {})
            audit.record(self._state, self.context.run_id, config, sent)
        return reply

    def _notice_changes(self) -> None:
        if self._path is None:
            raise InputError("the node config names no table; add data='/path/to/table.csv'")
        status = self._path.stat() if self._path.exists() else None
        stamp = (status.st_size, status.st_mtime_ns, status.st_ino) if status else ()
        if stamp != self._stamp:
            self._stamp = stamp
            self.unload()

    def _shareable(self, error: Exception) -> str:
        """Log the whole error here, and return what of it may leave the site."""
        if not isinstance(error, InputError):
            logger.exception("Site %s failed", self.site)
            return f"{type(error).__name__}; the site's own log has the details"
        logger.error("%s", error)
        return error.shareable.replace(printable(str(self._path)), "its file")

    def _format(self, asked: Format) -> Format:
        own = dict(self._own)
        if self._rules and self._rules.sheets is not None and "sheet" not in own:
            own["sheet"] = asked.sheet or next(iter(self._rules.sheets), "")
            if not _among(own["sheet"], self._rules.sheets):
                raise InputError(f"its rules do not allow the sheet {quoted(own['sheet'])}")
        # The site's codes come last, so they win.
        own["na"] = f"{asked.na},{own.get('na', '')}"
        own["recode"] = f"{asked.recode};{own.get('recode', '')}"
        untrusted = tuple(name for name in FORMAT_OPTIONS if name not in own)
        return Format(
            **{name: getattr(asked, name) for name in untrusted} | own, untrusted=untrusted
        ).at(self.site)

    def table(self, job: dict[str, Any]) -> tuple[Table, Selection]:
        rules, asked = self._rules, Format(**job["format"]).at(self.site)
        selection = replace(Selection(**job["selection"]), visible=rules.columns if rules else None)
        if selection.site_column:
            raise InputError("--site-column is for a trial on one machine")
        table = self._load(selection, self._format(asked))
        # Two draws of the test rows would differ in a row or two, so there is one draw.
        share = disclosure.safe_holdout(selection.holdout, table.rows, self._least)
        if selection.holdout and (share, 0) != (selection.holdout, selection.seed):
            table.notes.append(f"the site draws its own test rows, a share of {share:g}")
        selection = replace(selection, holdout=share, seed=0)
        place = selection.target_in(table)
        if rules and rules.targets is not None and not _among(table.names[place], rules.targets):
            raise InputError(f"its rules do not allow the target {quoted(selection.target)}")
        disclosure.require_common_codes(table, asked, self._least)
        summary = summarize(table, selection)
        if rules:
            disclosure.require_enough_rows(summary, rules)
        disclosure.require_no_rows(summary)
        if "preparation" in job:
            _require_as_summarized(Preparation.parse(job["preparation"]), table, summary)
        if rules and self._state and self._path:
            training = ~selection.held_out(table.rows)
            disclosure.RowSets(self._state, self._path).admit(table, training, rules.min_count)
        return table, selection

    def summary(self, job: dict[str, Any]) -> Summary:
        summary, rules = super().summary(job), self._rules
        if rules is None:
            return summary
        if rules.columns is not None:
            read = {column.position for column in summary.columns}
            summary.names = [
                name if place in read or _among(name, rules.columns) else ""
                for place, name in enumerate(summary.names)
            ]
        summary.notes = [without_small_counts(note, rules.min_count) for note in summary.notes]
        summary.dropped = -1 if 0 < summary.dropped < rules.min_count else summary.dropped
        return summary

    def require_fit_for(self, size: int, rows: int) -> None:
        if self._rules and size > self._rules.max_parameters_per_row * rows + 1e-9:
            raise InputError(
                f"its rules allow {self._rules.max_parameters_per_row:.3g} parameters for each of "
                f"its rows, and {size:,} are too many; use fewer inputs or a smaller model"
            )


def _among(name: str, allowed: list[str]) -> bool:
    return cells.name_key(name) in map(cells.name_key, allowed)


def _require_allowed(rules: Rules, config: Metrics, size: int) -> None:
    """By what is asked for, and not only by what the run calls its method."""
    task, request = config.get(site.TASK), wire.decode(Request, config)
    if rules.require_masking and PEERS not in config and task not in (KEYS, OUTLINE):
        raise InputError("its rules require masking; pass --secure")
    if len(request.get("probes", ())) > PROBES_A_ROUND * size:
        raise InputError("it was asked for more products with its Hessian than a round has")
    needs = [[method] for method in json.loads(str(config[site.JOB])).get("methods", ())]
    step = request.get("step")
    if task in (site.INFORMATION, site.PATH) or step == MODEL:
        needs.append(["newton"])
    elif step == LINEARIZED:
        needs.append(["ladmm"])
    elif task is None and step not in (IDENTIFY, PROBE):
        needs.append(["sadmm", "admm", "ssadmm"])
    for either in needs if rules.methods is not None else ():
        if not set(either) & set(rules.methods or ()):
            also = ", which --errors, --l1 auto and --secure need too" * (either == ["newton"])
            raise InputError(f"its rules do not allow the method {printable(either[0], 20)}{also}")


def _require_as_summarized(preparation: Preparation, table: Table, summary: Summary) -> None:
    """One that takes a number for a category, or another target, would pass by the checks."""
    places = {id(column): place for place, column in table.columns.items()}
    columns = {column.position: column for column in summary.columns}

    def own(name: str) -> Any:
        return columns.get(places.get(id(preparation.column(table, name)), -1))

    worded = [f.name for f in preparation.features if f.categories and not f.site]
    worded += [preparation.target] * bool(preparation.labels)
    sound = all(own(name) and (own(name).levels() or not own(name).present) for name in worded)
    if not sound or own(preparation.target) is not columns[summary.target]:
        raise InputError("the run's preparation does not fit its table; start the run anew")
