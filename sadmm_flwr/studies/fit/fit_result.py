"""A finished job, and its summary."""

import html
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, add_up, flatten
from sadmm_flwr.common.text import alphabetical, counted, printable
from sadmm_flwr.protocol.result import Result
from sadmm_flwr.server.penalties import ElasticNet
from sadmm_flwr.studies.families import family_of
from sadmm_flwr.studies.fit import description, intake, wording
from sadmm_flwr.studies.fit.answers import Answers
from sadmm_flwr.studies.fit.path import PenaltyPath
from sadmm_flwr.studies.inference.by_site import BySite
from sadmm_flwr.studies.inference.coefficients import Coefficients
from sadmm_flwr.studies.inference.hypotheses import JointTest
from sadmm_flwr.studies.inference.random_intercept import RandomIntercept
from sadmm_flwr.studies.inference.spline_curves import SplineCurve, spline_curves
from sadmm_flwr.studies.model import Model
from sadmm_flwr.studies.tables.accounts import Account
from sadmm_flwr.studies.tables.design.summary import Summary

_MOST_SITE_ROWS = 150  # that are printed; the report and the files have them all


@dataclass(repr=False)
class FitResult(Answers):
    """What `fit` returns. It prints what is modelled, the status and the coefficients."""

    model: Model
    result: Result
    scores: dict[str, dict[str, Sums]]  # by site, then "train" or "test"
    settings: dict[str, Any]
    notes: list[str]
    seconds: float = 0.0
    standardized: bool = False  # report the squared error in standard deviations
    penalized: Array | float = 1.0  # 1 where the penalty applies
    coefficients: Coefficients | None = None
    path: PenaltyPath | None = None
    summaries: dict[str, Summary] = field(default_factory=dict)
    exchanges: int = 0
    command: str = ""
    where: str = ""
    statistics: dict[str, float] = field(default_factory=dict)  # pooled, in the formula's terms
    random: RandomIntercept | None = None
    hazards: list[JointTest] = field(default_factory=list)  # the tests that they are proportional
    by_site: BySite | None = None

    @property
    def status(self) -> str:
        return self.result.status

    @property
    def message(self) -> str:
        return self.result.message

    def predict(self, data: Any) -> Array:
        return self.model.predict(data)

    def predict_proba(self, data: Any) -> Array:
        return self.model.predict_proba(data)

    def table(self) -> list[dict[str, Any]]:
        """The rows of coefficients.csv, ready for `pandas.DataFrame`."""
        return self.coefficients.rows() if self.coefficients else []

    def site_table(self) -> list[dict[str, Any]]:
        """The rows of by_site.csv: each site's own estimates."""
        return self.by_site.rows() if self.by_site else []

    def sections(self) -> list[wording.Section]:
        """The tables that are printed below the coefficients."""
        table, by_site = self.coefficients, self.by_site
        found = [wording.Section(wording.joint_tests(table))] if table else []
        found.append(wording.proportional_hazards(self.hazards))
        if table and by_site:
            if len(by_site.rows()) <= _MOST_SITE_ROWS:
                found += [wording.site_estimates(table, own) for own in by_site.comparisons]
            found += [wording.heterogeneity(by_site), wording.sites_left_out(by_site)]
        found.append(wording.Section(wording.row_counts(self.accounts())))
        return [section for section in found if section.cells[1:]]

    def pooled(self, part: str) -> Sums | None:
        return add_up(parts[part] for parts in self.scores.values() if part in parts) or None

    def training_score(self) -> Sums | None:
        return self.pooled("train") if len(self.scores) >= len(self.result.sites) else None

    def figures(self) -> dict[str, float]:
        """The likelihood, and the family's own, such as the events or the dispersion of counts."""
        train, table = self.pooled("train"), self.coefficients
        size = (table and table.rank) or int(np.count_nonzero(flatten(self.model.parameters)))
        found = self.model.family.figures(train, size) if train else {}
        if self.random and train:
            found.pop("dispersion", None)  # it would count the groups' differences
            found |= self.random.figures(self.model.family, train)
        if table and table.clusters:
            found["clusters"] = table.clusters
        for count in found.keys() & {"events", "trials"}:  # shares are seldom stored exactly
            if abs(found[count] - round(found[count])) < 1e-3:
                found[count] = round(found[count])
        likelihood = {"log_likelihood": self.llf, "aic": self.aic, "bic": self.bic}
        found |= {name: value for name, value in likelihood.items() if value is not None}
        return found | (table.figures if table else {})

    def curves(self) -> list[SplineCurve]:
        return spline_curves(self.model.preparation.formula, self.coefficients)

    @property
    def site_count(self) -> int | None:
        """None if they were made up from one table."""
        if any(own.made_up for own in self.summaries.values()):
            return None
        return sum(len(own.members) for own in self.summaries.values()) or len(self.result.sites)

    def methods(self) -> str:
        """A paragraph for a paper."""
        return description.methods(self)

    def facts(self) -> list[str]:
        """The lines that stand above the table of coefficients."""
        return description.facts(self)

    def dispersion(self) -> float | None:
        return self.figures().get("dispersion")

    def accounts(self) -> dict[str, Account]:
        return intake.accounts_of(self.summaries)

    def _describe(self, train: Sums | None, test: Sums | None) -> dict[str, Any]:
        preparation = self.model.preparation
        family = family_of(
            replace(preparation, target_scale=1.0) if self.standardized else preparation
        )
        found: dict[str, Any] = {"rows": 0, "metrics": {}}
        for prefix, score in (("", train), ("test_", test)):
            if score:
                found[f"{prefix}rows"] = round(float(score["rows"]))
                found[f"{prefix}metrics"] = family.metrics(score)
                found[f"{prefix}baseline"] = family.baseline(score)
        return found

    def objective(self) -> float | None:
        train, settings, x = self.training_score(), self.settings, flatten(self.model.parameters)
        if train is None:
            return self.result.objective
        mask = np.broadcast_to(self.penalized, x.shape)
        penalty = ElasticNet(settings["l1"] * mask, settings.get("l2", 0.0) * mask)
        return float(train.get("objective", train["loss"])) + penalty.value(x)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        result, x = self.result, flatten(self.model.parameters)
        counters = ("exact_solves", "sensitivity_steps", "correctors", "fallbacks")
        accounts = self.accounts()
        summary = {
            "modelled": self.model.statement,
            "status": result.status,
            "message": result.message,
            "method": self.settings["method"],
            "task": self.model.preparation.task,
            "target": self.model.preparation.target,
            "l1": self.settings["l1"],
            "rounds": result.rounds,
            "exchanges": self.exchanges or result.rounds,
            "objective": self.objective(),
            **self._describe(self.pooled("train"), self.pooled("test")),
            "parameters": x.size,
            "nonzero_parameters": int((x != 0).sum()),
            **{name: sum(record[name] for record in result.history) for name in counters},
            "client_seconds": math.fsum(record["client_seconds"] for record in result.history),
            "seconds": self.seconds,
            "sites": {
                name: self._describe(*map(self.scores.get(name, {}).get, ("train", "test")))
                | {"dropped_rows": accounts[name].dropped if name in accounts else 0}
                for name in alphabetical(result.sites)
            },
            "row_counts": {name: own.figures() for name, own in accounts.items()},
            "retired_sites": result.retired,
            "missing_sites": result.missing,
            "notes": self.notes,
        }
        if members := [name for own in self.summaries.values() for name in own.members]:
            summary["masked_sites"] = alphabetical(members)
        if self.coefficients:
            summary |= {"errors": self.coefficients.errors, "coefficients": self.table()}
            summary["joint_tests"] = list(map(asdict, self.coefficients.tests))
        if self.hazards:
            summary["proportional_hazards"] = list(map(asdict, self.hazards))
            summary["proportional_hazards_chi2"] = {test.term: test.chi2 for test in self.hazards}
        summary |= self.by_site.summary() if self.by_site else {}
        if formula := self.model.preparation.formula:
            summary |= {"formula": formula.text, "statistics": self.statistics}
            summary["splines"] = list(map(asdict, self.curves()))
        summary |= {"where": self.where} if self.where else {}
        # JSON has no infinity, which is a negative binomial's theta at Poisson's limit.
        summary |= {key: v if math.isfinite(v) else None for key, v in self.figures().items()}
        summary["methods"] = self.methods()
        if self.path:
            summary["path"] = {
                "l1": self.path.penalties.tolist(),
                "error": self.path.errors.tolist(),
            }
        return summary

    def headline(self) -> str:
        rounds = counted(self.result.rounds, "round")
        return f"{self.status} after {rounds}: {printable(self.message)}"

    def __repr__(self) -> str:
        lines = [self.model.statement, self.headline(), *self.facts()]
        if self.coefficients:
            lines += wording.aligned(wording.cells(self.coefficients))
            lines += wording.captions(self.coefficients)
        for section in self.sections():
            lines += [*wording.aligned(section.cells), *filter(None, [section.caption])]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        def table(cells: list[list[str]]) -> str:
            body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in cells[1:])
            head = f"<thead><tr>{tagged('th', cells[0])}</tr></thead>"
            return f"<table>{head}<tbody>{body}</tbody></table>"

        page = tagged("p", [self.model.statement, self.headline(), *self.facts()])
        if self.coefficients:
            page += table(wording.cells(self.coefficients))
            page += tagged("p", wording.captions(self.coefficients))
        for section in self.sections():
            page += table(section.cells) + tagged("p", [section.caption] * bool(section.caption))
        return page + tagged("p", [f"Note: {note}" for note in self.notes])
