"""Presents a finished fit: as tables, as JSON, and as text for a terminal or a notebook."""

import html
import math
from dataclasses import asdict, replace
from typing import Any

from sadmm_flwr.common.arrays import Array, Sums, flatten
from sadmm_flwr.common.text import alphabetical, counted, printable
from sadmm_flwr.studies.families import family_of
from sadmm_flwr.studies.fit import description, wording
from sadmm_flwr.studies.fit.record import FitRecord

_MOST_PRINTED_SITE_ROWS = 150  # The report and by_site.csv have all of them.
_STEP_COUNTERS = ("exact_solves", "sensitivity_steps", "correctors", "fallbacks")


class FitResult(FitRecord):
    """Holds all that `fit` found. It prints what is modelled, the status and the coefficients.

    It also has statsmodels' names, such as `params`, `bse`, `pvalues`, `conf_int()` and `aic`.

    Parameters
    ----------
    model : Model
        The trained model, which predicts and can be saved.
    result : Result
        The strategy's result, with the status and the record of every round.
    scores : dict
        By site and then by "train" or "test", the sums from which the metrics are computed.
    settings : dict
        The strategy's arguments, with the ℓ1 weight that cross-validation chose.
    notes : list of str
        All that the user should know about the rows, the columns and the estimates.
    seconds : float
        How long the fit took.
    standardized : bool
        Whether the squared error is reported for the standardised target, as in the SADMM paper.
    penalized : array or float
        For each parameter, 1 if the penalty applies to it and otherwise 0.
    coefficients : Coefficients or None
        A linear model's terms, with their estimates and standard errors.
    path : PenaltyPath or None
        Under `l1="auto"`, the cross-validation error of each ℓ1 weight.
    summaries : dict
        By site, the counts and means that it sent about its table.
    exchanges : int
        How often the sites were asked, in the rounds of training and outside them.
    command : str
        The command or the call that made the fit, as the report shows it.
    where : str
        The condition by which the rows were filtered.
    statistics : dict
        The pooled means, standard deviations and quantiles that the formula uses, by name.
    random : RandomIntercept or None
        The groups of the formula's random intercept.
    hazards : list of JointTest
        In a Cox model, the tests of proportional hazards, for each term and overall.
    by_site : BySite or None
        Under `by_site=True`, each site's own estimates, and how far they differ.
    """

    def predict(self, data: Any) -> Array:
        """Return the model's prediction for each row of a table. See `Model.predict`.

        Parameters
        ----------
        data : path, data frame, dict of columns, array of rows, or one row
            The rows to predict. One row is a pandas Series, a named tuple or a dictionary.
        """
        return self.model.predict(data)

    def predict_proba(self, data: Any) -> Array:
        """Return each row's probabilities, with a column for each class in `model.labels`.

        Parameters
        ----------
        data : path, data frame, dict of columns, array of rows, or one row
            The rows to predict, as for `predict`.
        """
        return self.model.predict_proba(data)

    def table(self) -> list[dict[str, Any]]:
        """Return the table of coefficients as a dictionary for each, as in coefficients.csv.

        `pandas.DataFrame` takes the list. It is empty for an MLP.
        """
        return self.coefficients.rows() if self.coefficients else []

    def site_table(self) -> list[dict[str, Any]]:
        """Return the coefficients that each site estimated from its rows alone, as in by_site.csv.

        There is a dictionary for each site and term. The list is empty without `by_site=True`.
        """
        return self.by_site.rows() if self.by_site else []

    def sections(self) -> list[wording.Section]:
        """Return the tables that are printed below the coefficients, such as the joint tests."""
        table, by_site = self.coefficients, self.by_site
        sections = [wording.Section(wording.joint_tests(table))] if table else []
        sections.append(wording.proportional_hazards(self.hazards))
        if table and by_site:
            if len(by_site.rows()) <= _MOST_PRINTED_SITE_ROWS:
                sections += [wording.site_estimates(table, term) for term in by_site.comparisons]
            sections += [wording.heterogeneity(by_site), wording.sites_left_out(by_site)]
        sections.append(wording.Section(wording.row_counts(self.accounts())))
        return [section for section in sections if len(section.cells) > 1]

    def methods(self) -> str:
        """Return a paragraph that describes the analysis, for the methods section of a paper."""
        return description.methods(self)

    def facts(self) -> list[str]:
        """Return the lines that are printed above the table of coefficients.

        They give the formula, the filter, the size of the data, the likelihood and the algorithm.
        """
        return description.facts(self)

    def headline(self) -> str:
        """Return one line with the status, the number of rounds, and why the training ended."""
        rounds = counted(self.result.rounds, "round")
        return f"{self.status} after {rounds}: {printable(self.message)}"

    def summary(self) -> dict[str, Any]:
        """Return every figure of the fit in a dictionary, as `--json` and summary.json have it."""
        summary = self._summary_of_training() | self._summary_of_sites() | self._summary_of_terms()
        if self.where:
            summary["where"] = self.where
        # JSON has no infinity, which is a negative binomial's theta at Poisson's limit.
        for name, value in self.figures().items():
            summary[name] = value if math.isfinite(value) else None
        summary["methods"] = self.methods()
        if self.path:
            summary["path"] = {
                "l1": self.path.penalties.tolist(),
                "error": self.path.errors.tolist(),
            }
        return summary

    def _summary_of_training(self) -> dict[str, Any]:
        result, x = self.result, flatten(self.model.parameters)
        return {
            "modelled": self.model.statement,
            "status": result.status,
            "message": result.message,
            "method": self.settings["method"],
            "algorithm": self.algorithm,
            "algorithm_description": description.algorithm(self),
            "task": self.model.preparation.task,
            "target": self.model.preparation.target,
            "l1": self.settings["l1"],
            "rounds": result.rounds,
            "exchanges": self.exchanges or result.rounds,
            "objective": self.objective(),
            **self._metrics(self.pooled("train"), self.pooled("test")),
            "parameters": x.size,
            "nonzero_parameters": int((x != 0).sum()),
            **{name: sum(record[name] for record in result.history) for name in _STEP_COUNTERS},
            "client_seconds": math.fsum(record["client_seconds"] for record in result.history),
            "seconds": self.seconds,
        }

    def _summary_of_sites(self) -> dict[str, Any]:
        accounts = self.accounts()
        sites = {}
        for site in alphabetical(self.result.sites):
            scores = self.scores.get(site, {})
            sites[site] = self._metrics(scores.get("train"), scores.get("test"))
            sites[site]["dropped_rows"] = accounts[site].dropped if site in accounts else 0
        summary: dict[str, Any] = {
            "sites": sites,
            "row_counts": {name: account.figures() for name, account in accounts.items()},
            "retired_sites": self.result.retired,
            "missing_sites": self.result.missing,
            "notes": self.notes,
        }
        if masked := [site for each in self.summaries.values() for site in each.members]:
            summary["masked_sites"] = alphabetical(masked)
        return summary

    def _summary_of_terms(self) -> dict[str, Any]:
        summary: dict[str, Any] = {}
        if self.coefficients:
            summary["errors"] = self.coefficients.errors
            summary["coefficients"] = self.table()
            summary["joint_tests"] = list(map(asdict, self.coefficients.tests))
        if self.hazards:
            summary["proportional_hazards"] = list(map(asdict, self.hazards))
            summary["proportional_hazards_chi2"] = {test.term: test.chi2 for test in self.hazards}
        if self.by_site:
            summary |= self.by_site.summary()
        if formula := self.model.preparation.formula:
            summary["formula"] = formula.text
            summary["statistics"] = self.statistics
            summary["splines"] = list(map(asdict, self.curves()))
        return summary

    def _metrics(self, train: Sums | None, test: Sums | None) -> dict[str, Any]:
        """Return the summary's entries on how well the model fits the training and the test rows.

        `train` and `test` are the totals over those rows that the sites sent. Each gives a count of
        rows, metrics such as the accuracy, and for comparison those of a model without inputs.
        """
        preparation = self.model.preparation
        if self.standardized:
            preparation = replace(preparation, target_scale=1.0)
        family = family_of(preparation)
        metrics: dict[str, Any] = {"rows": 0, "metrics": {}}
        for prefix, score in (("", train), ("test_", test)):
            if score:
                metrics[f"{prefix}rows"] = round(float(score["rows"]))
                metrics[f"{prefix}metrics"] = family.metrics(score)
                metrics[f"{prefix}baseline"] = family.baseline(score)
        return metrics

    def __repr__(self) -> str:
        lines = [self.model.statement, self.headline(), *self.facts()]
        if self.coefficients:
            lines += wording.aligned(wording.cells(self.coefficients))
            lines += wording.captions(self.coefficients)
        for section in self.sections():
            lines += wording.aligned(section.cells)
            if section.caption:
                lines.append(section.caption)
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        page = _tagged("p", [self.model.statement, self.headline(), *self.facts()])
        if self.coefficients:
            page += _html_table(wording.cells(self.coefficients))
            page += _tagged("p", wording.captions(self.coefficients))
        for section in self.sections():
            page += _html_table(section.cells)
            if section.caption:
                page += _tagged("p", [section.caption])
        return page + _tagged("p", [f"Note: {note}" for note in self.notes])


def _tagged(tag: str, texts: list[str]) -> str:
    """Return HTML with each text escaped and wrapped in its own `tag`, as in <td>text</td>."""
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def _html_table(cells: list[list[str]]) -> str:
    header, *rows = cells
    body = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in rows)
    return f"<table><thead><tr>{_tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
