"""Formats a result's tables as text, alike for the terminal, for Python and for the report."""

import math
from dataclasses import dataclass, replace

from sadmm_flwr.common.text import counted, format_number, printable, quoted
from sadmm_flwr.studies.inference.by_site import BySite, Heterogeneity, SiteComparison
from sadmm_flwr.studies.inference.coefficients import Coefficients, exponential
from sadmm_flwr.studies.inference.hypotheses import JointTest
from sadmm_flwr.studies.inference.terms import Term, TermKind
from sadmm_flwr.studies.tables.accounts import RowAccount

_SIGNIFICANCE_LEVELS = (0.1, 0.05, 0.01, 0.001)
_MOST_DIGITS = 10
POOLED = "all sites"  # the label of the pooled row in a table by site


@dataclass
class Section:
    """Holds one table of text that is printed below the coefficients, with its caption."""

    cells: list[list[str]]  # the header, followed by the rows
    caption: str = ""


def _rounded(value: float | None, digits: int) -> str:
    """Return a number as text with `digits` significant digits, keeping zeros at the end."""
    if value is None or not 1e-4 <= abs(value) < 10 ** (digits - 1):
        return format_number(value, digits)
    return f"{value:#.{digits}g}".removesuffix(".")


def _interval_digits(lower: float | None, upper: float | None, null: float) -> int:
    """Return how many significant digits the ends of a confidence interval are printed with.

    There must be enough to show the interval's width, and to tell each end from `null`, the value
    that means no effect (0 for a coefficient, and 1 for a ratio).
    """
    if lower is None or upper is None:
        return 3
    for digits in range(3, _MOST_DIGITS):
        shown = [float(f"{end:.{digits}g}") for end in (lower, upper)]
        unit = 10.0 ** (math.floor(math.log10(max(abs(lower), abs(upper), 1e-300))) + 1 - digits)
        if upper - lower >= 3 * unit and null not in shown:
            return digits
    return _MOST_DIGITS


def p_value(value: float | None) -> str:
    """Return a p-value as text, with enough digits to show on which side of 0.05 it lies.

    The same holds for 0.1, 0.01 and 0.001. Anything smaller is "<0.001", and None is a dash.
    """
    if value is None:
        return "–"
    if value < 0.001:
        return "<0.001"
    texts = [f"{value:#.{digits}g}" for digits in range(2, _MOST_DIGITS)]
    return next((text for text in texts if float(text) not in _SIGNIFICANCE_LEVELS), texts[0])


def term_name(term: Term) -> str:
    """Return a coefficient's printed name, with any reference level, as in "arm = b (vs a)".

    In a multinomial model, the name begins with the class that the coefficient belongs to.
    """
    name = f"{term.name} (vs {term.reference})" if term.reference else term.name
    return printable(f"{term.outcome}: {name}" if term.outcome else name, 80)


def cells(table: Coefficients) -> list[list[str]]:
    """Return the table of coefficients as text: a header, followed by a row for each term.

    If the model has ratios, such as odds ratios, the interval is that of the ratio.
    """
    header = ["term", "estimate"]
    if table.errors:
        header.append("std. error")
    if table.ratio:
        header.append(table.ratio.replace("_", " "))
    if table.errors:
        header += ["95% interval", "p"]
    return [header, *(_row(table, term) for term in table.terms)]


def _row(table: Coefficients, term: Term) -> list[str]:
    row = [term_name(term), _rounded(term.estimate, _interval_digits(term.lower, term.upper, 0.0))]
    if table.errors:
        row.append(_rounded(term.std_error, 3))
    values = [term.estimate, term.lower, term.upper]
    if table.ratio:
        values = list(map(exponential, values))
    digits = _interval_digits(values[1], values[2], null=1.0 if table.ratio else 0.0)
    ratio, lower, upper = (_rounded(value, digits) for value in values)
    interval = "–" if term.lower is None else f"{lower} to {upper}"
    if table.ratio and term.kind in (TermKind.BASELINE, TermKind.SPLINE):
        ratio = interval = ""  # The exponential of such a term is not a ratio.
    if table.ratio:
        row.append(ratio)
    if table.errors:
        row += [interval, p_value(term.p_value)]
    return row


def joint_tests(table: Coefficients) -> list[list[str]]:
    """Return a table of text with a Wald test for each term that has several coefficients.

    Each tests whether all coefficients of, say, a category are 0. The first row is the header. The
    list is empty if the model has no such term.
    """
    if not table.tests:
        return []
    if table.clusters_are_sites:
        statistic = "Hotelling's T²"
    else:
        statistic = "F" if table.df < math.inf else "χ²"
    rows = [["joint Wald test of", statistic, "df", "p"]]
    for test in table.tests:
        value = _rounded(test.chi2 / test.df if statistic == "F" else test.chi2, 3)
        rows.append([printable(test.term, 80), value, str(test.df), p_value(test.p_value)])
    return rows


def captions(table: Coefficients) -> list[str]:
    """Return the caption of the table of coefficients, on its units, references and errors."""
    lines = ["Estimates are for one unit of each input, in the data's own units."]
    if table.reference_class is not None:
        lines.append(f"The odds are against the class {quoted(table.reference_class)}.")
    if any(term.kind == TermKind.BASELINE and "|" in term.name for term in table.terms):
        lines.append("A cut point a|b is c in logit P(a or lower) = c − the terms.")
    if table.errors:
        lines += [f"Standard errors are {kind_of_errors(table)}.", *degrees_of_freedom_notes(table)]
    return [" ".join(lines)]


def kind_of_errors(table: Coefficients) -> str:
    """Return the words that complete the sentence "Standard errors are …"."""
    if table.clusters_are_sites:
        return f"robust, with the {table.clusters} sites as clusters (the CR3 sandwich)"
    if table.clusters:
        clusters = f"{counted(table.clusters, 'cluster')} of {quoted(table.cluster)}"
        return f"robust, for {clusters}, none of which spans two sites (the CR0 sandwich)"
    return "robust (the HC0 sandwich)" if table.errors == "robust" else "the model's own"


def degrees_of_freedom_notes(table: Coefficients) -> list[str]:
    """Return a sentence for the user if intervals use Student's t with few degrees of freedom.

    That is so if the sites are the clusters of robust errors, or if some terms vary only between
    the groups of a random intercept. Otherwise the list is empty.
    """
    law = f"Student's t with {counted(table.between_df or table.clusters - 1, 'degree')}"
    if table.between_df:
        return [f"Terms that vary only between the groups, as an intercept, use {law} of freedom."]
    if table.clusters_are_sites:
        return [f"Intervals and tests use {law} of freedom."]
    return []


def proportional_hazards(tests: list[JointTest]) -> Section:
    """Return the table of a Cox model's tests of proportional hazards, a row for each term."""
    rows = [
        [printable(t.term, 80), _rounded(t.chi2, 3), str(t.df), p_value(t.p_value)] for t in tests
    ]
    return Section(
        [["proportional hazards in", "χ²", "df", "p"], *rows],
        "A small p says that the effect changes with the logarithm of time (a score test).",
    )


def site_table(table: Coefficients, comparison: SiteComparison) -> Coefficients:
    """Return one term's estimates as a table with a row for each site, and a pooled row last."""
    pooled = comparison.pooled
    terms = [
        replace(term, name=name, reference=None, outcome=None, kind=TermKind.EFFECT)
        for name, term in (*comparison.sites.items(), (POOLED, pooled))
    ]
    return replace(
        table, terms=terms, ratio=table.ratio if pooled.kind == TermKind.EFFECT else None
    )


def site_estimates(table: Coefficients, comparison: SiteComparison) -> Section:
    """Return the printed table of each site's own estimate of one term, beside the pooled one."""
    (_, *header), *rows = cells(site_table(table, comparison))
    return Section([[f"{term_name(comparison.pooled)}, at", *header], *rows])


def _heterogeneity_cells(test: Heterogeneity | None) -> list[str]:
    """Return the table cells that say how much the sites' estimates of one coefficient differ.

    They are Cochran's Q, its degrees of freedom, its p-value, I², and the standard deviation τ of
    the sites' true effects. Without a test, they are dashes.
    """
    if test is None:
        return ["–"] * 5
    share = f"{test.i_squared:.0%}"
    tau = format_number(math.sqrt(test.tau_squared), 3)
    return [_rounded(test.q, 3), str(test.df), p_value(test.p_value), share, tau]


def heterogeneity(by_site: BySite) -> Section:
    """Return the table that says, for each term, how far the sites' own estimates differ."""
    rows = [
        [term_name(term.pooled), *_heterogeneity_cells(term.heterogeneity)]
        for term in by_site.comparisons
    ]
    return Section(
        [["differences between sites in", "Q", "df", "p", "I²", "τ"], *rows],
        "Cochran's Q tests whether the sites' own estimates differ by more than chance. I² is the "
        "share of their variance that lies beyond chance, and τ the standard deviation of the true "
        "effects. A site whose rows do not determine a term has a dash, and does not count. "
        "A result's by_site.csv has every estimate.",
    )


def sites_left_out(by_site: BySite) -> Section:
    """Return a table of the sites that gave no estimates from their own rows alone, and why."""
    by_cause: dict[str, list[str]] = {}
    for site, cause in by_site.left_out.items():
        by_cause.setdefault(printable(cause, 200), []).append(printable(site, 80))
    rows = [[", ".join(sites), cause] for cause, sites in by_cause.items()]
    return Section(
        [["left out of the estimates by site", "because"], *rows],
        "Their rows are in the pooled estimates.",
    )


def row_counts(accounts: dict[str, RowAccount]) -> list[list[str]]:
    """Return the table of the rows read, used and left out at each site that left some out.

    It has a header and a total, and is empty if all rows were used.
    """
    shown = {name: account for name, account in accounts.items() if account.dropped}
    if not shown:
        return []
    rows = [["rows at", "read", "used", "left out"]]
    for name, account in shown.items():
        causes = "; ".join(f"{entry.rows:,}: {entry}" for entry in account.causes)
        rows.append(
            [printable(name, 80), format_number(account.read), format_number(account.used), causes]
        )
    if len(accounts) > 1:
        read = sum(account.read for account in accounts.values())
        used = sum(account.used for account in accounts.values())
        rows.append([POOLED, format_number(read), format_number(used), format_number(read - used)])
    return rows


def aligned(cells: list[list[str]]) -> list[str]:
    """Return a table as lines of text, with its first column flush left and the others right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in cells
    ]
