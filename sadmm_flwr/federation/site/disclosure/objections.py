"""A site's refusal in words. It names the rule, the columns and the ways on, and never a value."""

import shlex
from dataclasses import dataclass, field
from enum import Enum

from sadmm_flwr.common.text import printable, without_option
from sadmm_flwr.federation.masking.masks import FEWEST_SITES
from sadmm_flwr.federation.site.disclosure.evidence import GROUP_SIZE
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.studies.queries.job import Job


class Way(Enum):
    """What the analyst can change."""

    NONE = ""
    COLUMN = "merge rare levels with --recode, or leave the column out with --ignore {columns}"
    OPTION = "do without it, or have the site set the code itself"
    SMALLER = "use fewer inputs or a smaller model"
    TERM = "merge rare levels with --recode, or change or drop that term"
    HOLDOUT = "do without --holdout"
    FOLDS = "give --l1 a number"
    GROUPS = "merge levels with --recode, choose other groups, or leave the column out"
    SAME_ROWS = (
        "keep to the earlier runs' rows, sites and codes: if they lost rows to gaps in x, pass "
        "--where '!is.na(x)', and if this one does, fill them, as in ifelse(is.na(x), 0, x)"
    )
    SIZES = "use --cluster in place of the random intercept, which weighs a group by its size"
    CLUSTER = "use --cluster site in its place"
    SAME_SITES = "include that site again"
    SECURE = "pass --secure"
    ALLOWED = "choose one of {columns}"


@dataclass
class Objection:
    rule: str
    text: str
    way: Way = Way.NONE
    columns: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.way = Way.SIZES if GROUP_SIZE in self.columns else self.way

    def __str__(self) -> str:
        return f"{self.rule}: {self.text}"

    def explained(self, site: str, job: Job, rules: Rules, token: str, may_leave: bool) -> str:
        """`may_leave` is false if a run without the site would unmask it."""
        columns = printable(shlex.quote(",".join(self.columns)), 200)
        way = Way.TERM if self.way == Way.COLUMN and job.selection.formula else self.way
        ways = [way.value.format(columns=columns)] if way.value else []
        counted = self.rule in ("min_rows", "min_count", "max_parameters_per_row")
        if counted and rules.pooled_counts and not job.secure and len(job.sites) >= FEWEST_SITES:
            ways.insert(0, "pass --secure, under which all sites' rows are counted together")
        enough = len(job.sites) > (FEWEST_SITES if job.secure else 1)
        if enough and may_leave and way != Way.SAME_SITES:
            ways.append(f"pass {without_option([site])}")
        ways.append(f"have its operator run `sadmm allow {token}`")
        return f"refused by its rule {self}. To go on, {'; or '.join(ways)}"
