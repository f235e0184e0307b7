"""Carries a run from one version of its job to the next, without changing an earlier channel."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from typing import Any

from sadmm_flwr.studies.channel import Channel


def with_job(channel: Channel, **changes: Any) -> Channel:
    """Return a channel to the same sites, whose job has the given fields changed.

    It goes on counting exchanges from where `channel` stands, so use it in that one's place.
    """
    successor = copy(channel)
    successor.job = replace(channel.job, **changes)
    return successor


def with_sites(channel: Channel, sites: Collection[str]) -> Channel:
    """Return a channel with the same job, which asks only `sites` for their sums."""
    successor = copy(channel)
    successor.sites = sites
    return successor
