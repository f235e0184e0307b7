"""Runs the command `predict`, which applies a saved model to the rows of a file."""

import csv
import logging
import sys
from argparse import Namespace

import numpy as np

from sadmm_flwr.common.arrays import flatten
from sadmm_flwr.common.text import csv_cell, format_number
from sadmm_flwr.studies.declarations import parse_options
from sadmm_flwr.studies.model import Model, load_model
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.table import Table

logger = logging.getLogger(__name__)


def predict(arguments: Namespace) -> int:
    """Print a model's prediction for each row of a file as CSV, and return the exit code.

    What is modelled, any warnings and the model's metrics go to stderr.
    """
    model = load_model(arguments.directory)
    print(model.statement, file=sys.stderr)
    options = parse_options(Format, vars(arguments)).at(arguments.file.name)
    table = model.read(arguments.file, options)
    notes = list(table.notes)
    if table.named != model.preparation.named:
        notes.append(
            "only one of this and the training file has a header, so columns go by position"
        )
    outputs = model.outputs(model.encode(table, notes), table)
    predictions = model.decode(outputs, table).tolist()
    if model.labels:
        escaped = {label: csv_cell(label) for label in model.labels}
        predictions = [escaped[label] for label in predictions]
        if any(label != cell for label, cell in escaped.items()):
            notes.append("labels that a spreadsheet or terminal would act on are escaped")
    header = [model.family.predicted]
    columns = [predictions]
    if arguments.probabilities:
        header += [f"P({label})" for label in model.family.classes]
        columns += model.probabilities(outputs).T.tolist()
    for note in notes:
        logger.warning("%s: %s", table.label, note)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(csv_cell, header))
    writer.writerows(zip(*columns, strict=True))
    sys.stdout.flush()
    _print_metrics(model, table)
    return 0


def _print_metrics(model: Model, table: Table) -> None:
    """Print on stderr how well the model predicts those rows of a table whose outcome is known."""
    family = model.family
    outcomes = family.outcomes(table)
    known = np.all([~np.isnan(values) for values in outcomes.values()], axis=0)
    for role in outcomes.keys() & {"weights", "exposure", "trials"}:
        known &= outcomes[role] > 0
    known &= outcomes["target"] > outcomes.get("start", -np.inf)
    if known.any():
        rows = family.encode(table.take(known))
        score = family.score(family.problem(model.network, rows), rows, flatten(model.parameters))
        metrics = [
            f"{name} {format_number(value)}" for name, value in family.metrics(score).items()
        ]
        print(f"on the {len(rows)} rows with a known target: {', '.join(metrics)}", file=sys.stderr)
