"""`sadmm fit` on this machine, with the tables as simulated sites."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from flwr.common import FitIns, ndarrays_to_parameters
from flwr.server import ClientManager

from sadmm_flwr.arrays import Array
from sadmm_flwr.errors import InputError
from sadmm_flwr.fitting import job
from sadmm_flwr.fitting.channel import Federation
from sadmm_flwr.fitting.options import FitOptions
from sadmm_flwr.fitting.outcome import Outcome
from sadmm_flwr.fitting.site import TableSite, part_name
from sadmm_flwr.flower import engines, simulation
from sadmm_flwr.flower.strategy import SADMM
from sadmm_flwr.methods.method import Record
from sadmm_flwr.result import Result
from sadmm_flwr.tables import codes
from sadmm_flwr.tables.read import IN_MEMORY
from sadmm_flwr.tables.summary import summarize
from sadmm_flwr.tables.table import Table
from sadmm_flwr.text import listed, quoted

DEFAULT_CLIENTS = 4


class Simulated:
    least: int | None = None

    def __init__(self, manager: ClientManager, workers: int) -> None:
        self._manager, self._workers = manager, workers

    def ask(self, config: dict[str, Any], arrays: Sequence[Array] = ()) -> list[dict[str, Any]]:
        proxies = list(self._manager.all().values())
        return [
            p.fit(FitIns(ndarrays_to_parameters(list(arrays)), config), None, 0).metrics
            for p in proxies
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
    sources: Mapping[str, Any], options: FitOptions, clients: int | None, split: str | None
) -> dict[str, Table]:
    """Paths or data frames by name. Several are a site each, and one is split."""
    selection, format = options.selection(), options.format()
    require_known_sites(options, list(sources))
    if options.site_column and (len(sources) > 1 or clients or split):
        raise InputError("--site-column splits one file, in place of --clients and --split")
    if len(sources) > 1 and (clients not in (None, len(sources)) or split):
        raise InputError("--clients and --split divide one file; several files are a site each")
    tables = {}
    for name, source in sources.items():
        try:
            tables[name] = selection.read(source, format.at(name))
        except InputError as error:  # a data frame has no name of its own
            raise InputError(
                str(error).replace(IN_MEMORY, name, not isinstance(source, str | Path))
            ) from None
    if len(tables) > 1:
        return tables
    (table,) = tables.values()
    return (
        selection.split_by_column(table)
        if options.site_column
        else split_sites(table, options, clients, split)
    )


def require_known_sites(options: FitOptions, sites: list[str]) -> None:
    for rule in codes.parse_recodings(options.recode):
        if rule.site is not None and not any(map(rule.holds_at, sites)):
            raise InputError(
                f"--recode names the site {quoted(rule.site)}, and there are {listed(sites)}"
            )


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
    kind: type[TableSite] = TableSite,
    wrap: Callable[[Federation], Federation] = lambda federation: federation,
) -> Outcome:
    if engine == "ray":  # a worker's error would come back wrapped in a traceback
        for table in tables.values():
            summarize(table, options.selection())
    sites = [kind(name, lambda *_, table=table: table) for name, table in tables.items()]
    workers = 1 if engine == "local" else len(sites)
    return engines.run(
        lambda manager: job.fit(wrap(Simulated(manager, workers)), options, on_round), sites, engine
    )
