"""A result's tables as text, the same in the terminal, in Python and in the report."""

import math
from dataclasses import dataclass, replace

from sadmm_flwr.common.text import counted, figure, printable, quoted
from sadmm_flwr.studies.inference.by_site import BySite, Comparison, Heterogeneity
from sadmm_flwr.studies.inference.coefficients import Coefficients, exponential
from sadmm_flwr.studies.inference.hypotheses import JointTest
from sadmm_flwr.studies.inference.terms import Kind, Term
from sadmm_flwr.studies.tables.accounts import Account

_LEVELS = (0.1, 0.05, 0.01, 0.001)
_MOST_DIGITS = 10
POOLED = "all sites"


@dataclass
class Section:
    cells: list[list[str]]  # the header, and the rows
    caption: str = ""


def _rounded(value: float | None, digits: int) -> str:
    """Zeros at the end stay, since they are digits too."""
    if value is None or not 1e-4 <= abs(value) < 10 ** (digits - 1):
        return figure(value, digits)
    return f"{value:#.{digits}g}".removesuffix(".")


def _digits(lower: float | None, upper: float | None, null: float) -> int:
    """Enough to show an interval's width, and on which side of `null` each end lies."""
    if lower is None or upper is None:
        return 3
    for digits in range(3, _MOST_DIGITS):
        shown = {end: float(f"{end:.{digits}g}") for end in (lower, upper)}
        unit = 10.0 ** (math.floor(math.log10(max(abs(lower), abs(upper), 1e-300))) + 1 - digits)
        if upper - lower >= 3 * unit and all(near != null for near in shown.values()):
            return digits
    return _MOST_DIGITS


def p_value(value: float | None) -> str:
    """Never rounded to a usual level of significance."""
    if value is None or value < 0.001:
        return "–" if value is None else "<0.001"
    texts = [f"{value:#.{digits}g}" for digits in range(2, _MOST_DIGITS)]
    return next((text for text in texts if float(text) not in _LEVELS), texts[0])


def term_name(term: Term) -> str:
    name = f"{term.name} (vs {term.reference})" if term.reference else term.name
    return printable(f"{term.outcome}: {name}" if term.outcome else name, 80)


def cells(table: Coefficients) -> list[list[str]]:
    """The header, and a row for each term. With a ratio, the interval is the ratio's."""
    header = ["term", "estimate", *["std. error"] * bool(table.errors)]
    header += [table.ratio.replace("_", " ")] if table.ratio else []
    rows = [header + ["95% interval", "p"] * bool(table.errors)]
    for term in table.terms:
        own = _digits(term.lower, term.upper, 0.0)
        row = [term_name(term), _rounded(term.estimate, own)]
        row += [_rounded(term.std_error, 3)] if table.errors else []
        shown = [term.estimate, term.lower, term.upper]
        shown = list(map(exponential, shown)) if table.ratio else shown
        digits = _digits(shown[1], shown[2], 1.0) if table.ratio else own
        middle, lower, upper = (_rounded(value, digits) for value in shown)
        effect = [middle] * bool(table.ratio)
        effect += ["–" if term.lower is None else f"{lower} to {upper}"] * bool(table.errors)
        if table.ratio and term.kind in (Kind.BASELINE, Kind.SPLINE):  # its exponential is no ratio
            effect = [""] * len(effect)
        rows.append(row + effect + [p_value(term.p_value)] * bool(table.errors))
    return rows


def joint_tests(table: Coefficients) -> list[list[str]]:
    """The header and a row for each term of several columns; nothing if there is none."""
    by_f = table.freedom < math.inf and not table.clusters_are_sites
    statistic = "F" if by_f else "Hotelling's T²" if table.clusters_are_sites else "χ²"
    rows = [
        [printable(t.term, 80), _rounded(t.chi2 / t.df if by_f else t.chi2, 3), str(t.df)]
        + [p_value(t.p_value)]
        for t in table.tests
    ]
    return [["joint Wald test of", statistic, "df", "p"], *rows] if rows else []


def captions(table: Coefficients) -> list[str]:
    lines = ["Estimates are for one unit of each input, in the data's own units."]
    if table.reference_class is not None:
        lines.append(f"The odds are against the class {quoted(table.reference_class)}.")
    if any(term.kind == Kind.BASELINE and "|" in term.name for term in table.terms):
        lines.append("A cut point a|b is c in logit P(a or lower) = c − the terms.")
    if table.errors:
        lines += [f"Standard errors are {kind_of_errors(table)}.", *few_degrees(table)]
    return [" ".join(lines)]


def kind_of_errors(table: Coefficients) -> str:
    if table.clusters_are_sites:
        return f"robust, with the {table.clusters} sites as clusters (the CR3 sandwich)"
    if table.clusters:
        clusters = f"{counted(table.clusters, 'cluster')} of {quoted(table.cluster)}"
        return f"robust, for {clusters}, none of which spans two sites (the CR0 sandwich)"
    return "robust (the HC0 sandwich)" if table.errors == "robust" else "the model's own"


def few_degrees(table: Coefficients) -> list[str]:
    """Where the clusters or the groups, and not the rows, set Student's t."""
    law = f"Student's t with {counted(table.between_freedom or table.clusters - 1, 'degree')}"
    if table.between_freedom:
        return [f"Terms that vary only between the groups, as an intercept, use {law} of freedom."]
    return [f"Intervals and tests use {law} of freedom."] * table.clusters_are_sites


def proportional_hazards(tests: list[JointTest]) -> Section:
    rows = [
        [printable(t.term, 80), _rounded(t.chi2, 3), str(t.df), p_value(t.p_value)] for t in tests
    ]
    return Section(
        [["proportional hazards in", "χ²", "df", "p"], *rows],
        "A small p says that the effect changes with the logarithm of time (a score test).",
    )


def site_table(table: Coefficients, comparison: Comparison) -> Coefficients:
    """One term, with a row for each site that took part and a last one for the pooled estimate."""
    pooled = comparison.pooled
    terms = [
        replace(term, name=name, reference=None, outcome=None, kind=Kind.EFFECT)
        for name, term in (*comparison.sites.items(), (POOLED, pooled))
    ]
    return replace(table, terms=terms, ratio=table.ratio if pooled.kind == Kind.EFFECT else None)


def site_estimates(table: Coefficients, comparison: Comparison) -> Section:
    (_, *header), *rows = cells(site_table(table, comparison))
    return Section([[f"{term_name(comparison.pooled)}, at", *header], *rows])


def _spread(found: Heterogeneity | None) -> list[str]:
    if found is None:
        return ["–"] * 5
    share, tau = f"{found.i_squared:.0%}", figure(math.sqrt(found.tau_squared), 3)
    return [_rounded(found.q, 3), str(found.df), p_value(found.p_value), share, tau]


def heterogeneity(found: BySite) -> Section:
    rows = [[term_name(own.pooled), *_spread(own.heterogeneity)] for own in found.comparisons]
    return Section(
        [["differences between sites in", "Q", "df", "p", "I²", "τ"], *rows],
        "Cochran's Q tests whether the sites' own estimates differ by more than chance. I² is the "
        "share of their variance that lies beyond chance, and τ the deviation of the true effects. "
        "A site whose rows do not determine a term has a dash, and does not count. "
        "A result's by_site.csv has every estimate.",
    )


def sites_left_out(found: BySite) -> Section:
    by_cause: dict[str, list[str]] = {}
    for site, cause in found.left_out.items():
        by_cause.setdefault(printable(cause, 200), []).append(printable(site, 80))
    rows = [[", ".join(sites), cause] for cause, sites in by_cause.items()]
    return Section(
        [["left out of the estimates by site", "because"], *rows],
        "Their rows are in the pooled estimates.",
    )


def row_counts(accounts: dict[str, Account]) -> list[list[str]]:
    """The header, each site that left out a row, and the total; nothing if all rows were used."""
    shown = {name: account for name, account in accounts.items() if account.dropped}
    if not shown:
        return []
    rows = [["rows at", "read", "used", "left out"]]
    for name, account in shown.items():
        causes = "; ".join(f"{entry.rows:,}: {entry}" for entry in account.causes)
        rows.append([printable(name, 80), figure(account.read), figure(account.used), causes])
    if len(accounts) > 1:
        read, used = (sum(getattr(a, key) for a in accounts.values()) for key in ("read", "used"))
        rows.append(["all sites", figure(read), figure(used), figure(read - used)])
    return rows


def aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in cells
    ]
