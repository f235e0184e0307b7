"""Defines the query for how well the fitted model does on the training and the test rows."""

import zlib
from dataclasses import dataclass

import numpy as np

from sadmm_flwr.common.arrays import Array, Sums, as_sums
from sadmm_flwr.studies.queries.query import Disclosure, SumQuery
from sadmm_flwr.studies.queries.site import SiteData

CHECKSUM_MODULUS = 1 << 24  # Checksums of rows are taken, and added up, modulo this number.


@dataclass(frozen=True)
class Scores(SumQuery):
    """Asks a site for the sums from which metrics such as accuracy follow, at the parameters `x`.

    Each sum comes for the training rows and for the test rows, with "train " or "test " before its
    name. This is the last query of a fit.
    """

    name = "score"
    ends_run = True
    x: Array

    def discloses(self) -> Disclosure:
        return Disclosure(
            "summed losses and targets, a confusion matrix, counts in bins of predicted risk, and "
            "a checksum of the positions of the rows used"
        )

    def compute(self, site: SiteData) -> Sums:
        family, least = site.family, site.least_count
        if family.preparation.group:
            # The scores take the random intercept to be 0, as predictions do. The log-likelihood
            # needs the loss that was minimised, so that is sent beside them.
            problem = family.problem(site.network, site.training)
            train = family.score(problem, site.training, self.x, least)
            for_likelihood = as_sums(objective=site.problem.loss(self.x))
        else:
            train = family.score(site.problem, site.training, self.x, least)
            for_likelihood = {}
        if len(site.held_out):
            problem = family.problem(site.network, site.held_out)
            test = family.score(problem, site.held_out, self.x, least)
        else:
            test = {name: np.zeros_like(value) for name, value in train.items()}
        parts = {"train": train | for_likelihood | as_sums(checksum=_checksum(site)), "test": test}
        return {
            f"{part} {name}": value for part, sums in parts.items() for name, value in sums.items()
        }

    @staticmethod
    def by_part(sums: Sums) -> dict[str, Sums]:
        """Split sums with names like "train loss" and "test loss" into a dictionary per prefix.

        A part without any rows, such as "test" when none were held out, is omitted.
        """
        parts: dict[str, Sums] = {}
        for key, value in sums.items():
            part, _, name = key.partition(" ")
            parts.setdefault(part, {})[name] = value
        return {part: score for part, score in parts.items() if score["rows"] > 0}


def _checksum(site: SiteData) -> float:
    """Return a checksum of which rows the site trained on, to tell whether two fits used the same.

    It depends on the rows' positions in their file, never on their values. The site's name enters
    too, unless the sites are simulated parts of one file.
    """
    sample = site.sample
    indices = sample.row_indices[~sample.held_out]
    name = site.name
    if sample.whole:  # The total must not depend on how one file was split into simulated sites.
        indices = sample.whole.row_indices[indices]
        name = ""
    hashes = indices.astype(np.uint64) + np.uint64(zlib.crc32(name.encode()) << 32)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 1):  # The first two are SplitMix64's.
        hashes = (hashes ^ hashes >> np.uint64(30)) * np.uint64(factor)
    return float(hashes.sum() % CHECKSUM_MODULUS)
