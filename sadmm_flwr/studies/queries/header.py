"""Defines the query for the names of a table's columns."""

from dataclasses import dataclass

from sadmm_flwr.studies.queries.query import Disclosure, RecordQuery
from sadmm_flwr.studies.queries.site import SiteData
from sadmm_flwr.studies.tables.sample import Header


@dataclass(frozen=True)
class ColumnNames(RecordQuery[Header]):
    """Asks for the names of a site's columns, which the coordinator needs to parse a formula."""

    name = "header"
    record = Header

    def discloses(self) -> Disclosure:
        return Disclosure("the names of the columns that the site lets be read", figures=False)

    def compute(self, site: SiteData) -> Header:
        return site.sample.header
