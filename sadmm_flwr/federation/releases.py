"""This module says which releases work together, and words the refusal if two of them do not."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sadmm_flwr.common.text import printable
from sadmm_flwr.common.version import __version__
from sadmm_flwr.studies.queries.encoding import MUST_UPGRADE

# Releases with the same number work together. Raising it forces all sites to upgrade at once, so it
# is to stay. A new release adds queries, families, or fields with defaults instead.
PROTOCOL = 3

COORDINATOR = "the coordinator"
SITE = "the site"

_REFUSAL_OF_FIRST_RELEASE = re.compile(
    r"protocol version \d+ came, and sadmm-flwr 0\.1\.0 speaks 1;"
)
_SITE_RELEASE = re.compile(rf"{SITE} has sadmm-flwr ([\w.+!-]+)")


@dataclass(frozen=True)
class Release:
    """This record has a version of sadmm-flwr, such as "0.3.0", and the number of its protocol.

    A site and a coordinator can work together only if their protocol numbers are equal.
    """

    name: str
    protocol: int

    @classmethod
    def of_sender(cls, values: Mapping[str, Any]) -> "Release":
        """Return the version of sadmm-flwr that sent a message, from the message's `values`.

        If they name no version, it is taken to be 0.1.0.
        """
        name = printable(str(values.get("release", FIRST_RELEASE.name)), 40)
        protocol = values.get("protocol")
        return cls(name, protocol if type(protocol) is int else FIRST_RELEASE.protocol)


FIRST_RELEASE = Release("0.1.0", 1)
SECOND_RELEASE = Release("0.2.0", 2)
THIS_RELEASE = Release(__version__, PROTOCOL)


def mismatch_message(first: Release, first_party: str, second: Release, second_party: str) -> str:
    """Return one line that gives two parties' releases, and says which party must upgrade."""
    older = first_party if first.protocol < second.protocol else second_party
    return (
        f"{first_party} has sadmm-flwr {first.name} and {second_party} has sadmm-flwr "
        f"{second.name}, which cannot work together; {older} {MUST_UPGRADE} and restart"
    )


def reword_first_releases_refusal(error: str) -> str:
    """Return a site's error text, reworded if it is version 0.1.0 rejecting a newer coordinator.

    That version's text does not say who must upgrade, and the new one does.
    """
    if _REFUSAL_OF_FIRST_RELEASE.search(error):
        return mismatch_message(FIRST_RELEASE, SITE, THIS_RELEASE, COORDINATOR)
    return error


def site_release_in(error: str) -> str | None:
    """Return the site's version of sadmm-flwr from an error on mismatched versions, or None."""
    match = _SITE_RELEASE.search(error)
    return match[1] if match else None
