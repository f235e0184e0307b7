"""The names of a table's columns, which a formula is parsed against."""

from dataclasses import dataclass

from sadmm_flwr.studies.queries.query import Disclosure, RecordQuery
from sadmm_flwr.studies.queries.site import Site
from sadmm_flwr.studies.tables.sample import Header


@dataclass(frozen=True)
class ColumnNames(RecordQuery[Header]):
    name = "header"
    record = Header

    def discloses(self) -> Disclosure:
        return Disclosure("the names of the columns that the site lets be read", figures=False)

    def compute(self, site: Site) -> Header:
        return site.sample.header
