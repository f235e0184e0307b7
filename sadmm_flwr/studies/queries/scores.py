"""How well the model does on the training rows and on the held-out ones."""

import zlib
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import Site

CHECKSUMS = 1 << 24


@dataclass(frozen=True)
class Scores(SumQuery):
    name = "score"
    ends_run = True
    x: Array

    def discloses(self) -> Disclosure:
        return Disclosure(
            "summed losses and targets, a confusion matrix, counts in bins of predicted risk, and "
            "a checksum of the positions of the rows used"
        )

    def compute(self, site: Site) -> Sums:
        """The scores take a random intercept for 0, as predictions do. The objective does not."""
        family, held, least = site.family, site.held_out, site.least_count
        mixed = bool(family.preparation.group)
        problem = family.problem(site.network, site.training) if mixed else site.problem
        parts = {"train": family.score(problem, site.training, self.x, least)}
        parts["test"] = (
            family.score(family.problem(site.network, held), held, self.x, least)
            if len(held)
            else {name: np.zeros_like(value) for name, value in parts["train"].items()}
        )
        if mixed:
            parts["train"]["objective"] = np.array(site.problem.loss(self.x))
        parts["train"]["checksum"] = np.array(_checksum(site))
        return {f"{part} {k}": value for part, own in parts.items() for k, value in own.items()}

    @staticmethod
    def by_part(sums: Sums) -> dict[str, Sums]:
        """Under "train" and "test", as far as they have rows."""
        parts: dict[str, Sums] = {}
        for key, value in sums.items():
            part, _, name = key.partition(" ")
            parts.setdefault(part, {})[name] = value
        return {part: own for part, own in parts.items() if own["rows"] > 0}


def _checksum(site: Site) -> float:
    """Tells whether two fits used the same rows. It holds no value of theirs."""
    sample = site.sample
    places = sample.places[~sample.held_out]
    places, name = (sample.whole.places[places], "") if sample.whole else (places, site.name)
    mixed = places.astype(np.uint64) + np.uint64(zlib.crc32(name.encode()) << 32)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 1):  # SplitMix64's scrambling
        mixed = (mixed ^ mixed >> np.uint64(30)) * np.uint64(factor)
    return float(mixed.sum() % CHECKSUMS)
