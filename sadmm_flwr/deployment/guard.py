"""A table at a remote site, where the coordinator's options are not to be trusted."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sadmm_flwr.deployment import disclosure
from sadmm_flwr.deployment.rules import Rules
from sadmm_flwr.errors import InputError
from sadmm_flwr.families import target_of
from sadmm_flwr.queries.job import Job
from sadmm_flwr.queries.query import Query
from sadmm_flwr.queries.site import Site
from sadmm_flwr.tables import cells
from sadmm_flwr.tables.options import FORMAT_OPTIONS, Format
from sadmm_flwr.tables.preparation import Preparation
from sadmm_flwr.tables.sample import Sample, draw
from sadmm_flwr.tables.summary import Summary, summarize
from sadmm_flwr.tables.table import Table
from sadmm_flwr.text import printable, quoted

logger = logging.getLogger(__name__)


class Guard:
    """`own` has the site's own format options. `rules` need `state`, a folder that lasts."""

    def __init__(
        self,
        name: str,
        path: Path | None,
        own: Mapping[str, str],
        rules: Rules | None,
        state: Path | None,
    ) -> None:
        self._name, self._path, self._own, self._rules, self._state = name, path, own, rules, state
        self._least = rules.min_count if rules else disclosure.FEWEST_ROWS
        self._stamp: tuple[int, ...] = ()

    def file_has_changed(self) -> bool:
        if self._path is None:
            raise InputError("the node config names no table; add data='/path/to/table.csv'")
        status, before = self._path.stat() if self._path.exists() else None, self._stamp
        self._stamp = (status.st_size, status.st_mtime_ns, status.st_ino) if status else ()
        return self._stamp != before

    def shareable(self, error: Exception) -> str:
        """Log the whole error here, and return what of it may leave the site."""
        if not isinstance(error, InputError):
            logger.exception("Site %s failed", self._name)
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
        ).at(self._name)

    def load(self, job: Job) -> Sample:
        rules, asked, selection = self._rules, job.format.at(self._name), job.selection
        if selection.site_column:
            raise InputError("--site-column is for a trial on one machine")
        target, allowed = target_of(job.task), rules.columns if rules else None
        table = selection.read(self._path, self._format(asked), target, allowed)
        table.matched &= set(job.format.codes())
        if allowed is not None:
            table.names = [
                name if place in table.columns or _among(name, allowed) else ""
                for place, name in enumerate(table.names)
            ]
        if selection.awaits_parsing:  # only the header was read
            return draw(table, selection)
        # Two draws of the test rows would differ in a row or two, so there is one draw.
        share = disclosure.safe_holdout(selection.holdout, table.rows, self._least)
        if selection.holdout and (share, 0) != (selection.holdout, selection.seed):
            table.notes.append(f"the site draws its own test rows, a share of {share:g}")
        sample = draw(table, replace(selection, holdout=share, seed=0), target)
        for name in selection.target_columns(table.names, table.named, table.label):
            if rules and rules.targets is not None and not _among(name, rules.targets):
                raise InputError(f"its rules do not allow the target {quoted(name)}")
        disclosure.require_common_codes(table, asked, self._least)
        summary = summarize(sample, target)
        if rules:
            disclosure.require_enough_rows(summary, rules)
        disclosure.require_no_rows(summary)
        if rules and self._state and self._path:
            disclosure.RowSets(self._state, self._path).admit(sample, table.rows, rules.min_count)
        return sample

    def admit(self, query: Query[Any], site: Site, masked: bool) -> None:
        """By what is asked for, and not only by what the run calls its method."""
        rules, disclosed, preparation = self._rules, query.discloses(), site.job.preparation
        if rules is None:
            return
        site.least_count = rules.min_count
        if rules.require_masking and disclosed.figures and not masked:
            raise InputError("its rules require masking; pass --secure")
        needs = [*((method,) for method in site.job.methods), *filter(None, [disclosed.methods])]
        for either in needs if rules.methods is not None else ():
            if not set(either) & set(rules.methods or ()):
                also = ", which --errors, --l1 auto and --secure need too" * (either == ("newton",))
                raise InputError(
                    f"its rules do not allow the method {printable(either[0], 20)}{also}"
                )
        if preparation:
            _require_as_summarized(preparation, site.sample.table, site.summary)
            if site.network.size > rules.max_parameters_per_row * len(site.training) + 1e-9:
                raise InputError(
                    f"its rules allow {rules.max_parameters_per_row:.3g} parameters for each of "
                    f"its rows, and {site.network.size:,} are too many; use fewer inputs or a "
                    "smaller model"
                )


def _among(name: str, allowed: list[str]) -> bool:
    return cells.name_key(name) in map(cells.name_key, allowed)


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
