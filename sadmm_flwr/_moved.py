"""Keeps the import paths of earlier releases working.

New code imports these names from `sadmm_flwr` itself.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that a released manual shows, and the module that now holds its names.
MOVED_MODULES = {
    "sadmm_flwr.errors": "sadmm_flwr.common.errors",
    "sadmm_flwr.families": "sadmm_flwr.studies.families",
    "sadmm_flwr.fitting.channel": "sadmm_flwr.studies.channel",
    "sadmm_flwr.fitting.options": "sadmm_flwr.studies.fit.options",
    "sadmm_flwr.methods.penalties": "sadmm_flwr.server.penalties",
    "sadmm_flwr.models.problem": "sadmm_flwr.problems.problem",
    "sadmm_flwr.queries.job": "sadmm_flwr.studies.queries.job",
    "sadmm_flwr.queries.query": "sadmm_flwr.studies.queries.query",
    "sadmm_flwr.study": "sadmm_flwr.api",
    "sadmm_flwr.tables.selection": "sadmm_flwr.studies.tables.selection",
}
_FORMER_PACKAGES = {name.rpartition(".")[0] for name in MOVED_MODULES} - {"sadmm_flwr"}


class _MovedModules(MetaPathFinder, Loader):
    """Answers the import of an old path with a module that holds the names of the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MOVED_MODULES or name in _FORMER_PACKAGES:
            return ModuleSpec(name, self, is_package=name in _FORMER_PACKAGES)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED_MODULES:
            names = vars(import_module(MOVED_MODULES[module.__name__]))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("_")})


def keep_old_paths_working() -> None:
    """Let Python's import system find the modules in `MOVED_MODULES`."""
    sys.meta_path.append(_MovedModules())
