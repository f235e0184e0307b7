"""The options of `sadmm describe` and `sadmm curves`. Most are `fit`'s."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.declarations import option, part_of, same_as
from sadmm_flwr.studies.fit.options import Output, Sources
from sadmm_flwr.studies.queries.job import CURVES, DESCRIBE, Job
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.naming import by_name
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.selection import Selection, as_names


@dataclass(frozen=True, kw_only=True)
class _Common(Output, Format, Sources):
    where: str = same_as(Selection, "where")
    site_column: str = same_as(Selection, "site_column")
    secure: bool = option(False, "sites", "see only masked sums over 3 sites or more")

    def __post_init__(self) -> None:
        Format.__post_init__(self)
        Sources.__post_init__(self)


@dataclass(frozen=True, kw_only=True)
class DescribeOptions(_Common):
    columns: Sequence[str] = option(
        (), "columns", "the columns to describe; by default all", "COLUMNS", separator=","
    )
    by: str = option("", "columns", "the column whose groups are compared, or site", "COLUMN")
    ignore: Sequence[str] = same_as(Selection, "ignore")
    categorical: Sequence[str] = same_as(Selection, "categorical")

    @property
    def by_site(self) -> bool:
        """In one file that is not split by a column, `site` is a column like any other."""
        key, several = cells.name_key(self.by), self.federation or len(by_name(self.sites)) > 1
        if self.site_column:
            return key in ("site", cells.name_key(self.site_column))
        return key == "site" and bool(several)

    def job(self) -> Job:
        if self.by_site and self.secure:
            raise InputError("--by site would show each site's own sums, which --secure hides")
        selection = Selection(
            where=self.where,
            site_column=self.site_column,
            ignore=self.ignore,
            categorical=self.categorical,
            described=as_names(self.columns),
            by="" if self.by_site else self.by,
        )
        return Job(selection, part_of(self, Format), purpose=DESCRIBE, secure=self.secure)


@dataclass(frozen=True, kw_only=True)
class CurvesOptions(_Common):
    formula: str = option(
        "", "columns", "the curves to draw, such as 'Surv(time, event) ~ group', or ~ 1", "TEXT"
    )
    times: str = option(
        "", "columns", "the times at which the curves are tabulated", "T,...", separator=","
    )

    def listed_times(self) -> list[float]:
        times = [cells.number(text, ".") for text in as_names(self.times)]
        if not all(time is not None and 0 <= time < math.inf for time in times):
            raise InputError(f"times must be numbers from 0, such as 6,12,24, not {self.times!r}")
        return sorted({time or 0.0 for time in times})

    def job(self) -> Job:
        if not self.formula:
            raise InputError("name the time and the event: --formula 'Surv(time, event) ~ group'")
        self.listed_times()
        selection = Selection(formula=self.formula, where=self.where, site_column=self.site_column)
        return Job(selection, part_of(self, Format), "survival", purpose=CURVES, secure=self.secure)
