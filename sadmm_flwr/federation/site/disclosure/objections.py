"""This module words the message with which a site refuses an analysis under its privacy rules.

The message names the rule, the columns and what to change, but no value from the data.
"""

import shlex
from dataclasses import dataclass, field
from enum import Enum

from sadmm_flwr.common.text import printable, without_option
from sadmm_flwr.federation.masking.masks import FEWEST_SITES
from sadmm_flwr.federation.site.disclosure.evidence import GROUP_SIZE
from sadmm_flwr.federation.site.rules import Rules
from sadmm_flwr.studies.queries.job import Job

# Under masks, these rules can be met by all sites' rows together.
_COUNTING_RULES = ("min_rows", "min_count", "max_parameters_per_row")


class Remedy(Enum):
    """A remedy tells the analyst what to change so that a refused run is allowed."""

    NONE = ""
    COLUMN = "merge rare levels with --recode, or leave the column out with --ignore {columns}"
    OPTION = "do without it, or have the site set the code itself"
    SMALLER = "use fewer inputs or a smaller model"
    TERM = "merge rare levels with --recode, or change or drop that term"
    HOLDOUT = "do without --holdout"
    FOLDS = "give --l1 a number"
    GROUPS = "merge levels with --recode, choose other groups, or leave the column out"
    SAME_ROWS = (
        "keep to the earlier runs' rows, sites and codes: if they lost rows to missing values of "
        "x, pass --where '!is.na(x)', and if this one does, fill them, as in ifelse(is.na(x), 0, x)"
    )
    SIZES = "use --cluster in place of the random intercept, which weighs a group by its size"
    CLUSTER = "use --cluster site in its place"
    SAME_SITES = "include that site again"
    SECURE = "pass --secure"
    ALLOWED = "choose one of {columns}"


@dataclass
class Objection:
    """An objection says which of a site's privacy rules an analysis breaks, how, and what helps."""

    rule: str
    text: str
    remedy: Remedy = Remedy.NONE
    columns: list[str] = field(default_factory=list)  # the names that the remedy's text lists

    def __post_init__(self) -> None:
        if GROUP_SIZE in self.columns:
            self.remedy = Remedy.SIZES

    def __str__(self) -> str:
        return f"{self.rule}: {self.text}"

    def refusal(self, site: str, job: Job, rules: Rules, token: str, may_be_left_out: bool) -> str:
        """Return the message that tells the analyst which rule the run breaks, and how to go on.

        `token` is the name that the site's operator can give to `sadmm allow`. Leaving the site out
        is suggested only if `may_be_left_out`. That is false if the difference from an earlier
        total over all sites would reveal this site's sums.
        """
        remedies = []
        can_be_masked = not job.secure and len(job.sites) >= FEWEST_SITES
        if self.rule in _COUNTING_RULES and rules.pooled_counts and can_be_masked:
            remedies.append("pass --secure, under which all sites' rows are counted together")
        is_term = self.remedy == Remedy.COLUMN and job.selection.formula
        remedy = Remedy.TERM if is_term else self.remedy
        if remedy != Remedy.NONE:
            columns = printable(shlex.quote(",".join(self.columns)), 200)
            remedies.append(remedy.value.format(columns=columns))
        has_site_to_spare = len(job.sites) > (FEWEST_SITES if job.secure else 1)
        if has_site_to_spare and may_be_left_out and remedy != Remedy.SAME_SITES:
            remedies.append(f"pass {without_option([site])}")
        remedies.append(f"have its operator run `sadmm allow {token}`")
        return f"refused by its rule {self}. To go on, {'; or '.join(remedies)}"
