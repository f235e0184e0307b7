"""How well the model does on the training rows and on the held-out ones."""

from dataclasses import dataclass

import numpy as np

from sadmm_flwr.arrays import Array, Sums
from sadmm_flwr.queries.query import Disclosure, SumQuery
from sadmm_flwr.queries.site import Site


@dataclass(frozen=True)
class Scores(SumQuery):
    name = "score"
    ends_run = True
    x: Array

    def discloses(self) -> Disclosure:
        return Disclosure(
            "summed losses and targets, a confusion matrix, and counts in bins of predicted risk"
        )

    def compute(self, site: Site) -> Sums:
        family, held, least = site.family, site.held_out, site.least_count
        parts = {"train": family.score(site.problem, site.training, self.x, least)}
        parts["test"] = (
            family.score(site.problem_on(held), held, self.x, least)
            if len(held)
            else {name: np.zeros_like(value) for name, value in parts["train"].items()}
        )
        return {f"{part} {k}": value for part, own in parts.items() for k, value in own.items()}

    @staticmethod
    def by_part(sums: Sums) -> dict[str, Sums]:
        """Under "train" and "test", as far as they have rows."""
        parts: dict[str, Sums] = {}
        for key, value in sums.items():
            part, _, name = key.partition(" ")
            parts.setdefault(part, {})[name] = value
        return {part: own for part, own in parts.items() if own["rows"] > 0}
