"""The table of coefficients as text, the same in the terminal, in Python and in the report."""

from sadmm_flwr.fitting.coefficients import INTERCEPT, Coefficients, Term, exponential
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
