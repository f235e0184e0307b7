"""Finds the sites whose values in a column are unlike the others', as with other units or codes."""

import math
from collections.abc import Iterator

import numpy as np

from sadmm_flwr.common.text import format_number, quoted
from sadmm_flwr.studies.describe.comparisons import compare
from sadmm_flwr.studies.describe.figures import ColumnFigures

# These thresholds are rules of thumb. The typical value of a figure is its median over the sites.
_FEWEST_VALUES = 5  # A site with fewer values is not compared.
# A mean stands apart if it is this many standard deviations, and also this many standard errors,
# from the typical mean.
_STANDARD_DEVIATIONS = 2.0
_STANDARD_ERRORS = 4.0
# A standard deviation stands apart if it differs from the typical one by this factor, and rests on
# at least this many values.
_SPREAD_FACTOR = 5.0
_FEWEST_VALUES_FOR_SPREAD = 20
# A level's share stands apart if it is this far from the typical share, and a chi-square test of
# the site against the others has a p-value below this one.
_SHARE_DIFFERENCE = 0.5
_P_VALUE = 1e-4


def outlying_sites(column: str, by_site: dict[str, ColumnFigures]) -> Iterator[tuple[str, str]]:
    """Yield each site whose values in a column are unlike the other sites', with a note on why.

    A site that has no value at all, while others have some, counts as such a site too.
    """
    compared = {site: each for site, each in by_site.items() if each.present >= _FEWEST_VALUES}
    if not compared:
        return
    for site, figures in compared.items():
        # Of two sites neither is typical, so each is compared with the other one alone.
        peers = [peer for name, peer in compared.items() if len(compared) > 2 or name != site]
        if not peers:
            continue
        if figures.counts is None:
            reason, suspects = _unusual_moment(figures, peers), "units"
        else:
            reason, suspects = _unusual_share(figures, peers), "codes"
        if reason:
            finding = f"site {quoted(site)} stands apart in {quoted(column)}"
            yield site, f"{finding}: {reason}; check its {suspects}"
    for site, figures in by_site.items():
        if figures.rows and not figures.present:
            yield site, f"site {quoted(site)} has no value of {quoted(column)}"


def _unusual_moment(site: ColumnFigures, peers: list[ColumnFigures]) -> str | None:
    """Return a phrase on how a column's mean or standard deviation at one site is unusual, or None.

    Each is compared with its median over the sites `peers`. A large gap suggests other units.
    """
    typical_mean = float(np.median([peer.mean or 0.0 for peer in peers]))
    typical_sd = float(np.median([peer.standard_deviation or 0.0 for peer in peers]))
    mean, sd = site.mean or 0.0, site.standard_deviation or 0.0
    standard_error = max(sd, typical_sd) / math.sqrt(site.present)
    allowed_distance = max(
        _STANDARD_DEVIATIONS * min(sd or typical_sd, typical_sd),
        _STANDARD_ERRORS * standard_error,
        1e-9 * abs(typical_mean),  # Constant columns may differ by a rounding error.
    )
    if abs(mean - typical_mean) > allowed_distance:
        return f"its mean is {format_number(mean, 3)}, against {format_number(typical_mean, 3)}"
    spreads_differ = max(sd, typical_sd) > _SPREAD_FACTOR * min(sd, typical_sd) > 0
    if spreads_differ and site.present >= _FEWEST_VALUES_FOR_SPREAD:
        return (
            f"its standard deviation is {format_number(sd, 3)}, "
            f"against {format_number(typical_sd, 3)}"
        )
    return None


def _unusual_share(site: ColumnFigures, peers: list[ColumnFigures]) -> str | None:
    """Return a phrase that names a category which is far more or less common at one site, or None.

    Its share is compared with the median share at the sites `peers`. A difference that chance could
    explain, by a chi-square test, does not count.
    """
    others = [peer.counts or {} for peer in peers if peer is not site]
    counts = {level: sum(other[level] for other in others) for level in site.shares}
    total = sum(counts.values())
    test = compare([site, ColumnFigures(total, total, counts)])
    if not (test and test.p_value < _P_VALUE):
        return None
    for level, share in site.shares.items():
        typical = float(np.median([peer.shares[level] or 0.0 for peer in peers]))
        if abs((share or 0.0) - typical) > _SHARE_DIFFERENCE:
            return f"{share:.0%} are {quoted(level)}, against {typical:.0%}"
    return None
