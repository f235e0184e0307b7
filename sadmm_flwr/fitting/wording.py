"""A result's tables as text, the same in the terminal, in Python and in the report."""

import math

from sadmm_flwr.fitting.coefficients import Coefficients, exponential
from sadmm_flwr.fitting.terms import Kind, Term
from sadmm_flwr.tables.accounts import Account
from sadmm_flwr.text import figure, printable, quoted

_ERRORS = {"model": "the model's own", "robust": "robust (the HC0 sandwich)"}
_LEVELS = (0.1, 0.05, 0.01, 0.001)
_MOST_DIGITS = 10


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


def _name(term: Term) -> str:
    name = f"{term.name} (vs {term.reference})" if term.reference else term.name
    return printable(f"{term.outcome}: {name}" if term.outcome else name, 80)


def cells(table: Coefficients) -> list[list[str]]:
    """The header, and a row for each term. With a ratio, the interval is the ratio's."""
    header = ["term", "estimate", *["std. error"] * bool(table.errors)]
    header += [table.ratio.replace("_", " ")] if table.ratio else []
    rows = [header + ["95% interval", "p"] * bool(table.errors)]
    for term in table.terms:
        own = _digits(term.lower, term.upper, 0.0)
        row = [_name(term), _rounded(term.estimate, own)]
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
    by_f = table.freedom < math.inf
    rows = [
        [printable(t.term, 80), _rounded(t.chi2 / t.df if by_f else t.chi2, 3), str(t.df)]
        + [p_value(t.p_value)]
        for t in table.tests
    ]
    return [["joint Wald test of", "F" if by_f else "χ²", "df", "p"], *rows] if rows else []


def captions(table: Coefficients) -> list[str]:
    lines = ["Estimates are for one unit of each input, in the data's own units."]
    if table.reference_class is not None:
        lines.append(f"The odds are against the class {quoted(table.reference_class)}.")
    if any(term.kind == Kind.BASELINE and "|" in term.name for term in table.terms):
        lines.append("A cut point a|b is c in logit P(a or lower) = c − the terms.")
    if table.errors:
        lines.append(f"Standard errors are {_ERRORS[table.errors]}.")
    return [" ".join(lines)]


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
