"""Measures and reports overdispersion: more variance than a Poisson or binomial model allows."""

from sadmm_flwr.common.text import format_number

_LARGEST_WITHOUT_NOTE = 1.5  # The dispersion is about 1 if the model's variance is right.


def dispersion_figures(pearson_chi2: float, rows: float, parameters: int) -> dict[str, float]:
    """Return the summary's entry "dispersion": Pearson's χ² per residual degree of freedom.

    R's quasi-Poisson and quasi-binomial families estimate it in the same way. The dictionary is
    empty if no degree of freedom is left.
    """
    return {"dispersion": pearson_chi2 / (rows - parameters)} if rows > parameters else {}


def overdispersion_notes(
    figures: dict[str, float],
    errors: str | None,
    outcomes: str,
    distribution: str,
    remedies: str = "--errors robust",
) -> list[str]:
    """Return a note for the user if the dispersion in `figures` is large, or else an empty list.

    `outcomes` and `distribution` are words for the note, such as "counts" and "Poisson". Unless
    the fit's `errors` are robust already, the note recommends the options in `remedies`.
    """
    dispersion = figures.get("dispersion", 0.0)
    if dispersion <= _LARGEST_WITHOUT_NOTE:
        return []
    if errors == "robust":
        advice = "the robust errors allow for that"
    else:
        advice = f"use {remedies}, since the model's own standard errors are too small"
    return [
        f"the {outcomes} vary {format_number(dispersion, 2)} times as much as a {distribution} "
        f"model expects (overdispersion); {advice}"
    ]
