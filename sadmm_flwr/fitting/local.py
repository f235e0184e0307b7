"""`sadmm fit` on this machine, with the tables as simulated sites."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from flwr.common import FitIns, ndarrays_to_parameters
from flwr.server import ClientManager

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.fitting import job
from sadmm_flwr.fitting.options import FitOptions
from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.fitting.site import TableSite, part_name
from sadmm_flwr.flower import engines, simulation
from sadmm_flwr.flower.strategy import SADMM
from sadmm_flwr.methods.method import Record
from sadmm_flwr.result import Result
from sadmm_flwr.tables.summary import summarize
from sadmm_flwr.tables.table import Table

DEFAULT_CLIENTS = 4


class Simulated:
    open = False

    def __init__(self, manager: ClientManager, workers: int) -> None:
        self._manager, self._workers = manager, workers

    def ask(self, arrays: list[Array], config: dict[str, Any]) -> list[dict[str, Any]]:
        proxies = list(self._manager.all().values())
        return [
            p.fit(FitIns(ndarrays_to_parameters(arrays), config), None, 0).metrics for p in proxies
        ]

    def train(
        self, initial: list[Array], config: dict[str, Any], options: dict[str, Any], rounds: int
    ) -> Result:
        count = self._manager.num_available()
        strategy = SADMM(on_fit_config_fn=lambda _: config, **options)
        strategy.min_available_clients, strategy.driver.overwrite = count, True
        start = ndarrays_to_parameters(initial)
        return simulation.train(strategy, self._manager, start, rounds, self._workers)


def read_sites(
    paths: Sequence[Path], options: FitOptions, clients: int | None, split: str | None
) -> dict[str, Table]:
    """Several files are several sites; one file is split."""
    selection = options.selection()
    if len(paths) == 1:
        table = selection.read(paths[0], options.format())
        return split_sites(table, options, clients, split)
    if clients not in (None, len(paths)) or split:
        raise InputError("--clients and --split divide one file; several files are a site each")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("a file is given twice, so its rows would count twice")
    short = len({path.name for path in paths}) == len(paths)
    return {p.name if short else str(p): selection.read(p, options.format()) for p in paths}


def split_sites(
    table: Table, options: FitOptions, clients: int | None = None, split: str | None = None
) -> dict[str, Table]:
    count = min(DEFAULT_CLIENTS, table.rows) if clients is None else clients
    parts = options.selection().split(table, count, split or "order")
    return {part_name(index): part for index, part in enumerate(parts)}


def fit_sites(
    tables: dict[str, Table],
    options: FitOptions,
    engine: str = "local",
    on_round: Callable[[Record], None] | None = None,
) -> Outcome:
    if engine == "ray":  # a worker's error would come back wrapped in a traceback
        for table in tables.values():
            summarize(table, options.selection())
    sites = [TableSite(name, lambda *_, table=table: table) for name, table in tables.items()]
    workers = 1 if engine == "local" else len(sites)
    return engines.run(
        lambda manager: job.fit(Simulated(manager, workers), options, on_round), sites, engine
    )
