"""`fit`: a whole study from its tables or its federation to the result on disk."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, cast

from flwr.serverapp import Grid
from threadpoolctl import threadpool_limits

from sadmm_flwr.deployment.masked_federation import MaskedFederation
from sadmm_flwr.deployment.masked_site import MaskedSite
from sadmm_flwr.deployment.masking import FEWEST_SITES
from sadmm_flwr.deployment.remote import InvitedFederation, Pace
from sadmm_flwr.errors import ConvergenceWarning, InputError
from sadmm_flwr.fitting import job
from sadmm_flwr.fitting.local import fit_sites, read_sites, require_known_sites
from sadmm_flwr.fitting.options import FitOptions
from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.fitting.site import part_name
from sadmm_flwr.flower import engines
from sadmm_flwr.methods.method import Record
from sadmm_flwr.reports import output

OnRound = Callable[[Record], None] | None


@dataclass
class Study:
    options: FitOptions
    sites: Any = None
    federation: str | PathLike[str] | None = None
    clients: int | None = None
    split: str | None = None
    engine: str = "local"
    pace: Pace = field(default_factory=Pace)
    command: str = ""

    def run(self, on_round: OnRound = None) -> Outcome:
        options, sources = self.options, _by_name(self.sites)
        if bool(sources) == (self.federation is not None):
            raise InputError("give either the sites' tables or --federation DIR")
        if options.out:
            output.claim(Path(options.out), options.overwrite, options.resume)
        if self.federation is not None:
            outcome = self._remotely(Path(self.federation), on_round)
        else:
            tables = read_sites(sources, options, self.clients, self.split)
            masking: Any = (MaskedSite, MaskedFederation) if options.secure else ()
            outcome = fit_sites(tables, options, self.engine, on_round, *masking)
        outcome.command = self.command
        if options.out:
            output.write(Path(options.out), outcome)
        return outcome

    def _remotely(self, directory: Path, on_round: OnRound) -> Outcome:
        from sadmm_flwr.deployment.control import ControlGrid, ControlSocket

        options = self.options
        if self.clients or self.split or options.site_column or self.engine != "local":
            raise InputError(
                "--clients, --split, --site-column and --engine are for files on this machine, "
                "not for --federation"
            )
        with (
            closing(ControlSocket(directory)) as control,
            threadpool_limits(1),
            engines.flower_logging_off(),
        ):
            grid = ControlGrid(control)
            require_known_sites(options, list(grid.invited().values()))
            count, least = len(grid.invited()), FEWEST_SITES if options.secure else 1
            if count < least:
                who = "--secure" if options.secure else "a fit"
                raise InputError(f"the federation has {count} site(s), and {who} needs {least}")
            sites = InvitedFederation(cast(Grid, grid), self.pace, grid.invited)
            return job.fit(MaskedFederation(sites) if options.secure else sites, options, on_round)


def _is_table(value: Any) -> bool:
    return isinstance(value, str | PathLike | Mapping) or hasattr(value, "columns")


def _by_name(sites: Any) -> dict[str, Any]:
    """Files are named by their names, and data frames by their places."""
    if isinstance(sites, Mapping) and all(map(_is_table, sites.values())):
        return {str(name): source for name, source in sites.items()}
    sources = [] if sites is None else list(sites) if isinstance(sites, list | tuple) else [sites]
    paths = [Path(source) for source in sources if isinstance(source, str | PathLike)]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a file is given twice, so its rows would count twice")
    short = len({path.name for path in paths}) == len(paths)

    def name(place: int, source: Any) -> str:
        if not isinstance(source, str | PathLike):
            return part_name(place)
        return Path(source).name if short else str(source)

    return {name(place, source): source for place, source in enumerate(sources)}


def fit(
    sites: Any = None,
    target: str | int | None = None,
    *,
    federation: str | PathLike[str] | None = None,
    clients: int | None = None,
    split: str | None = None,
    engine: str = "local",
    wait_timeout: float = Pace.wait_timeout,
    round_timeout: float = Pace.round_timeout,
    **options: Any,
) -> Outcome:
    """`sadmm fit` in Python. The result prints as a table of coefficients.

    `sites` is a list of paths or data frames, a dictionary of them by name, or one to split.
    `options` are the command's, with underscores: `errors="robust"`, `l1="auto"`, `task="count"`,
    `site_effects=True`, `ignore=["id"]`, `out="run"` and so on.
    """
    if unknown := options.keys() - {option.name for option in fields(FitOptions)}:
        raise TypeError(f"fit() got an unexpected keyword argument {min(unknown)!r}")
    if target is None:
        raise InputError("name the target column: fit(sites, target=...)")
    given = ", ".join(f"{key}={value!r}" for key, value in ({"target": target} | options).items())
    parsed, pace = FitOptions.parse(options | {"target": target}), Pace(round_timeout, wait_timeout)
    outcome = Study(
        parsed, sites, federation, clients, split, engine, pace, f"fit(…, {given})"
    ).run()
    if outcome.status != "converged":
        warnings.warn(f"{outcome.status}: {outcome.message}", ConvergenceWarning, stacklevel=2)
    return outcome
