"""Declares and checks the options of `sadmm describe` and `sadmm curves`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.common.text import listed
from sadmm_flwr.studies.declarations import option, part_of, same_as
from sadmm_flwr.studies.fit import ignored_options
from sadmm_flwr.studies.fit.options import Output, Sources
from sadmm_flwr.studies.queries.job import CURVES, DESCRIBE, Job
from sadmm_flwr.studies.tables import cells
from sadmm_flwr.studies.tables.naming import tables_by_site
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.selection import SITE, Selection, as_names


@dataclass(frozen=True, kw_only=True)
class DescriptiveOptions(Output, Format, Sources):
    """Holds the options that `sadmm describe` and `sadmm curves` both take."""

    where: str = same_as(Selection, "where")
    site_column: str = same_as(Selection, "site_column")
    secure: bool = option(False, "sites", "see only masked sums over 3 sites or more")

    def __post_init__(self) -> None:
        Format.__post_init__(self)
        Sources.__post_init__(self)

    def notes_on_ignored_options(self) -> list[str]:
        """Return a note on each option that was set, but that this run does not use."""
        notes = ignored_options.of_sources(self) + ignored_options.of_format(self, self)
        return notes + ignored_options.of_output(self.out, self.overwrite)


@dataclass(frozen=True, kw_only=True)
class DescribeOptions(DescriptiveOptions):
    """Holds all arguments of `describe`: the sites, the columns, and the groups to compare."""

    columns: Sequence[str] = option(
        (), "columns", "the columns to describe; by default all", "COLUMNS", separator=","
    )
    by: str = option("", "columns", "the column whose groups are compared, or site", "COLUMN")
    ignore: Sequence[str] = same_as(Selection, "ignore")
    categorical: Sequence[str] = same_as(Selection, "categorical")

    @property
    def by_site(self) -> bool:
        """Return whether `--by` asks to compare the sites, and not the levels of a column.

        That is so if it says "site", or names the column that divides one file into sites
        (`--site-column`). With only one site, "site" is the name of an ordinary column.
        """
        key = cells.name_key(self.by)
        if self.site_column:
            return key in (SITE, cells.name_key(self.site_column))
        has_several_sites = bool(self.federation) or len(tables_by_site(self.sites)) > 1
        return key == SITE and has_several_sites

    def notes_on_ignored_options(self) -> list[str]:
        notes = super().notes_on_ignored_options()
        left_out = set(map(cells.name_key, as_names(self.ignore)))
        if both := [name for name in as_names(self.columns) if cells.name_key(name) in left_out]:
            naming = f"naming {listed(both)} in --columns"
            notes.append(ignored_options.no_effect(naming, "--ignore takes precedence"))
        return notes

    def job(self) -> Job:
        """Return the settings for the sites: which rows and columns to describe, in which groups.

        Raise an `InputError` if `--by site` is combined with `--secure`. Comparing the sites needs
        each one's sums, and secure aggregation reveals only their total.
        """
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
class CurvesOptions(DescriptiveOptions):
    """Holds all arguments of `curves`, which estimates Kaplan-Meier survival curves.

    They name the sites, a formula for the time, the event and the groups, and the times to
    tabulate.
    """

    formula: str = option(
        "", "columns", "the curves to draw, such as 'Surv(time, event) ~ group', or ~ 1", "TEXT"
    )
    times: str = option(
        "", "columns", "the times at which the curves are tabulated", "T,...", separator=","
    )

    def listed_times(self) -> list[float]:
        """Return the times at which the user wants the survival tabulated, in increasing order.

        Raise an `InputError` if an entry of the option `times` is not a finite number of at least
        0.
        """
        texts = as_names(self.times)
        times = [cells.parse_number(text, ".") for text in texts]
        if not all(time is not None and 0 <= time < math.inf for time in times):
            given = ",".join(texts)
            raise InputError(f"times must be numbers from 0, such as 6,12,24, not {given!r}")
        return sorted({time or 0.0 for time in times})

    def job(self) -> Job:
        """Return the settings sent to the sites: the rows, times, events and groups of the curves.

        Raise an `InputError` if the formula that names those columns is missing.
        """
        if not self.formula:
            raise InputError("name the time and the event: --formula 'Surv(time, event) ~ group'")
        selection = Selection(formula=self.formula, where=self.where, site_column=self.site_column)
        return Job(selection, part_of(self, Format), "survival", purpose=CURVES, secure=self.secure)
