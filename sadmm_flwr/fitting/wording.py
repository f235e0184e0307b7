"""A result's tables as text, the same in the terminal, in Python and in the report."""

from sadmm_flwr.fitting.coefficients import Coefficients, exponential
from sadmm_flwr.fitting.terms import INTERCEPT, Term
from sadmm_flwr.tables.accounts import Account
from sadmm_flwr.text import figure, printable, quoted

_ERRORS = {"model": "the model's own", "robust": "robust (the HC0 sandwich)"}


def _interval(lower: float | None, upper: float | None) -> str:
    return "–" if lower is None else f"{figure(lower, 3)} to {figure(upper, 3)}"


def _p_value(value: float | None) -> str:
    return "<0.001" if value is not None and value < 0.001 else figure(value, 2)


def _name(term: Term) -> str:
    name = f"{term.name} (vs {term.reference})" if term.reference else term.name
    return printable(f"{term.outcome}: {name}" if term.outcome else name, 80)


def cells(table: Coefficients) -> list[list[str]]:
    """The header, and a row for each term. With a ratio, the interval is the ratio's."""
    header = ["term", "estimate", *["std. error"] * bool(table.errors)]
    header += [table.ratio.replace("_", " ")] if table.ratio else []
    rows = [header + ["95% interval", "p"] * bool(table.errors)]
    for term in table.terms:
        row, ends = [_name(term), figure(term.estimate, 3)], (term.lower, term.upper)
        row += [figure(term.std_error, 3)] if table.errors else []
        if table.ratio:
            row.append(figure(exponential(term.estimate), 3))
            ends = exponential(term.lower), exponential(term.upper)
        row += [_interval(*ends), _p_value(term.p_value)] if table.errors else []
        if table.ratio and term.name == INTERCEPT:  # its exponential is no ratio
            place = 2 + bool(table.errors)
            row[place : 2 * place - 1] = [""] * (place - 1)
        rows.append(row)
    return rows


def captions(table: Coefficients) -> list[str]:
    lines = ["Estimates are for one unit of each input, in the data's own units."]
    if table.reference_class is not None:
        lines.append(f"The odds are against the class {quoted(table.reference_class)}.")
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
