"""Holds the result of `sadmm curves`, the groups' survival curves, and formats it for printing."""

from dataclasses import asdict, dataclass
from typing import Any

from sadmm_flwr.common.text import format_number, printable, quoted
from sadmm_flwr.studies.describe.kaplan_meier import KaplanMeierCurve
from sadmm_flwr.studies.describe.log_rank import LogRankTest
from sadmm_flwr.studies.describe.result import Coverage, DescriptiveResult, TextTable
from sadmm_flwr.studies.fit.wording import p_value


@dataclass(repr=False)
class SurvivalCurves(DescriptiveResult):
    """Holds the Kaplan-Meier curve of each group that `curves` found, and the log-rank test.

    It prints the medians, the test, and the survival and the numbers at risk at some times.
    """

    coverage: Coverage
    formula: str
    time: str  # the name of the column of times
    event: str  # the name of the column that tells events from censored times
    curves: dict[str, KaplanMeierCurve]  # by the group's name
    times: list[float]  # at which the curves are tabulated
    log_rank: LogRankTest | None
    resolution: float | None  # the step to which times were rounded up, or None if none had to be
    merged: bool  # whether the sites' rules replaced neighbouring times by their mean

    name = "curves"

    @property
    def title(self) -> str:
        return f"Survival without {quoted(self.event)} over {quoted(self.time)}: {self.coverage}"

    def summary(self) -> dict[str, Any]:
        """Return every survival curve and the log-rank test in a dictionary, for `--json`."""
        groups: dict[str, dict[str, Any]] = {
            name: {
                "rows": curve.rows,
                "events": int(curve.events.sum()),
                **curve.median(),
                "times": [curve.at(time) for time in self.times],
                "steps": curve.steps(),
            }
            for name, curve in self.curves.items()
        }
        return {
            "described": self.title,
            "formula": self.formula,
            "groups": groups,
            "events": sum(group["events"] for group in groups.values()),
            "log_rank": asdict(self.log_rank) if self.log_rank else None,
            "resolution": self.resolution,
            "merged": self.merged,
            **self.coverage.summary(),
        }

    def table(self) -> list[dict[str, Any]]:
        """Return the rows of curves.csv, which has one for each step of each group's curve."""
        return [
            {"group": name} | step for name, curve in self.curves.items() for step in curve.steps()
        ]

    def main_tables(self) -> list[TextTable]:
        times = [printable(self.time, 40), *map(format_number, self.times)]
        medians = [["group", "rows", "events", "median", "95% interval"]]
        survival = [times]
        at_risk = [times]
        for name, curve in self.curves.items():
            label = printable(name, 60)
            points = [curve.at(time) for time in self.times]
            medians.append([label, *_counts_and_median(curve)])
            survival.append([label, *map(_survival_with_interval, points)])
            at_risk.append([label, *(format_number(point["at_risk"]) for point in points)])
        survival_by_time = [list(row) for row in zip(*survival, strict=True)]
        return [
            TextTable("", medians, self._caption_on_test()),
            TextTable(
                "Survival, with its 95% interval", survival_by_time, self._caption_on_method()
            ),
            TextTable("Numbers at risk", at_risk),
        ]

    def _caption_on_test(self) -> str:
        """Return the sentence that reports the log-rank test, or "" if there is no test."""
        if (test := self.log_rank) is None:
            return ""
        name = "Log-rank test"
        if len(self.coverage.sites) > 1:
            name += ", stratified by site"
        return f"{name}: χ² {test.chi2:.2f} on {test.df} df, p {p_value(test.p_value)}."

    def _caption_on_method(self) -> str:
        """Return the sentences below the table of survival, which name its estimator and intervals.

        They also say so if times were rounded up to a grid, or merged by the sites for privacy.
        """
        sentences = ["Kaplan-Meier estimates, with Greenwood's intervals on the log scale."]
        if self.resolution:
            sentences.append(f"Times are rounded up to steps of {self.resolution:g}.")
        if self.merged:
            sentences.append(
                "Under the sites' rules, a few neighbouring times count as their mean, so the "
                "curves, medians and numbers at risk are approximate."
            )
        return " ".join(sentences)


def _counts_and_median(curve: KaplanMeierCurve) -> list[str]:
    """Return a group's rows, its events, its median time and that median's interval as text."""
    median, lower, upper = (
        "not reached" if time is None else format_number(time) for time in curve.median().values()
    )
    return [
        format_number(curve.rows),
        format_number(int(curve.events.sum())),
        median,
        f"{lower} to {upper}",
    ]


def _survival_with_interval(point: dict[str, Any]) -> str:
    """Format the survival at one time with its 95% interval, as in "0.340 (0.26 to 0.44)".

    `point` holds both. If the time is too late for the curve to have an estimate, return a dash.
    """
    if point["survival"] is None:
        return "–"
    interval = "" if point["lower"] is None else f" ({point['lower']:.2f} to {point['upper']:.2f})"
    return f"{point['survival']:.3f}{interval}"
