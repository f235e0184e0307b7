"""The options of `sadmm fit`. Those on files and columns are declared in tables/."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from typing import Any

from sadmm_flwr.common.errors import InputError, require_choice, require_count
from sadmm_flwr.problems.networks.functions import ACTIVATIONS
from sadmm_flwr.server.settings import METHODS, Settings
from sadmm_flwr.studies import families
from sadmm_flwr.studies.declarations import option
from sadmm_flwr.studies.tables.codes import items
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.sample import SPLITS
from sadmm_flwr.studies.tables.selection import Selection

_MODELS = ("auto", "linear", "mlp")


def number_or_auto(text: str) -> float | str:
    return text if text == "auto" else float(text)


@dataclass(frozen=True, kw_only=True)
class Output:
    out: str = option("", "running", "write the result and its report here", "DIR")
    overwrite: bool = option(False, "running", "replace an earlier result in DIR")


@dataclass(frozen=True)
class FitOptions(Output, Selection, Format):
    """All that a run config can set too."""

    _: KW_ONLY
    task: str = option(
        families.AUTO,
        "model",
        "by default regression or classification, found from the target",
        choices=families.FAMILIES,
    )
    site_effects: bool = option(False, "model", "an unpenalised intercept for each site")
    by_site: bool = option(False, "model", "each site's own estimates too, with Q and I²")
    model: str = option("auto", "model", "linear, unless --hidden is given", choices=_MODELS[1:])
    hidden: str = option("", "model", "the widths of the hidden layers", "5[,5]")
    activation: str = option("sigmoid", "model", f"one of {', '.join(ACTIVATIONS)}", "NAME")
    l1: float | str = option(
        0.0,
        "model",
        "the weight of ‖x‖₁ against the summed loss; auto cross-validates",
        "auto|X",
        parse=number_or_auto,
    )
    l2: float = option(0.0, "model", "the weight of ‖x‖²", "X")
    penalize_bias: bool = option(False, "model", "penalise the biases too")
    method: str = option("sadmm", "solver", "how the sites' steps are combined", choices=METHODS)
    rho: str = option("auto", "solver", "ADMM's penalty", "auto|X")
    rounds: int = option(500, "solver", "the most rounds", "K")
    tol: float = option(Settings.tol, "solver", "the relative residual to stop at; 0 never", "X")
    resume: bool = option(False, "solver", "go on from the checkpoint in --out")
    secure: bool = option(False, "sites", "see only masked sums of 3 or more; implies newton")

    def __post_init__(self) -> None:
        Selection.__post_init__(self)
        Format.__post_init__(self)
        if not (self.target or self.formula):
            raise InputError("give --target or --formula; in Python, target= or formula=")
        # A run config's target is -1 unless it is set.
        if self.formula and (self.event or self.target not in ("", "-1")):
            raise InputError("--formula names the outcome itself; leave out --target and --event")
        require_count("rounds", self.rounds)
        require_choice("activation", self.activation, ACTIVATIONS)
        if self.resume and not self.out:
            raise InputError("--resume needs the --out directory of the run to go on with")
        if self.resume and self.overwrite:
            raise InputError("--resume and --overwrite exclude each other")
        Settings(**self.solver())
        for family in families.candidates(self.task):
            self._require_fit_for(family)
        if self.widths() and (self.l1 == "auto" or self.site_effects):
            needs = "--site-effects" if self.site_effects else "--l1 auto"
            raise InputError(f"{needs} needs a linear model")
        if self.secure and self.site_effects:
            raise InputError("--site-effects would show each site's own sums, which --secure hides")
        self._settle_errors()
        self._require_fit_for_groups()
        if self.secure and self.method not in ("sadmm", "newton"):
            raise InputError(f"--secure implies the method newton, so it cannot run {self.method}")

    def _settle_errors(self) -> None:
        """A penalty or an MLP has no errors, but its folds and test rows keep to the clusters."""
        plain = not (self.l1 or self.l2 or self.widths())
        if self.cluster and self.errors == "model":
            raise InputError("--cluster gives robust errors; leave out --errors model")
        if self.by_site and self.secure:
            raise InputError("--by-site would show each site's own estimates, which --secure hides")
        if self.by_site and not plain:
            raise InputError("--by-site needs a linear model without a penalty")
        if plain and not self.errors and (self.cluster or self.by_site):
            object.__setattr__(self, "errors", "robust" if self.cluster else "model")

    def _require_fit_for_groups(self) -> None:
        """A formula's random intercept is checked once it is parsed."""
        given = {"--holdout": bool(self.holdout), "--l1 auto": self.l1 == "auto"}
        if self.groups_are_sites and (cutting := [name for name in given if given[name]]):
            raise InputError(
                f"{cutting[0]} would cut the sites, which are the clusters here; leave it out"
            )
        if self.groups_are_sites and self.site_effects:
            raise InputError(
                "--site-effects leaves no difference between the sites for --cluster or a random "
                "intercept to go by; leave out either"
            )
        if not (self.resolved and self.resolved.group):
            return
        given = {"--cluster": bool(self.cluster), "--errors robust": self.errors == "robust"}
        given |= {"a penalty": bool(self.l1 or self.l2), "an MLP": bool(self.widths())}
        if others := [name for name in given if given[name]]:
            raise InputError(f"a random intercept does not go with {others[0]}; leave out either")

    def _require_fit_for(self, family: type[families.Family]) -> None:
        takers: dict[str, list[str]] = {}
        for task, other in families.FAMILIES.items():
            for role in (*other.needs, *other.takes):
                takers.setdefault(role, []).append(task)
        for role, tasks in takers.items():
            if role in family.needs and not (getattr(self, role) or self.formula):
                raise InputError(f"--task {self.task} needs --{role} COLUMN")
            if family.task not in tasks and getattr(self, role):
                raise InputError(f"--{role} needs --task {' or '.join(tasks)}")
        if self.widths() and not family.hidden_layers:
            raise InputError(f"--task {self.task} needs a linear model")
        if self.site_effects and family.stratified:
            raise InputError(
                f"a {self.task} model has a baseline for each site; leave out --site-effects"
            )

    def widths(self) -> list[int]:
        """Of the hidden layers."""
        require_choice("model", self.model, _MODELS)
        parts = items(self.hidden)
        if not all(part.isdecimal() and int(part) > 0 for part in parts):
            raise InputError(f"hidden must be layer widths such as 5 or 8,4, not {self.hidden!r}")
        if parts and self.model == "linear":
            raise InputError("a linear model has no hidden layers")
        return [int(part) for part in parts] or ([5] if self.model == "mlp" else [])

    def solver(self) -> dict[str, Any]:
        """The strategy's keyword arguments."""
        try:
            rho = number_or_auto(self.rho)
        except ValueError:
            raise InputError(f"rho must be 'auto' or a positive number, not {self.rho!r}") from None
        names = ("method", "l1", "l2", "penalize_bias", "tol", "seed")
        solver = {name: getattr(self, name) for name in names} | {"rho": rho}
        # Cross-validation has disclosed the Hessians by then, and leaves newton a step to take.
        if self.secure or (self.l1 == "auto" and self.method == "sadmm" and rho == "auto"):
            solver["method"] = "newton"
        return solver | ({"l1": 0.0} if self.l1 == "auto" else {})


@dataclass(frozen=True)
class Sources:
    """Where the sites are, unless a ServerApp has them already."""

    sites: Any = None  # paths or data frames: a list, a dictionary by name, or one to split
    _: KW_ONLY
    clients: int | None = option(
        None, "sites", "made-up sites to split one file over (default 4)", "N", parse=int
    )
    split: str | None = option(None, "sites", "how to split it (default order)", choices=SPLITS)
    federation: str | PathLike[str] | None = option(
        None, "sites", "the folder of a running `sadmm serve`, in place of files", "DIR"
    )
    without: Sequence[str] = option((), "sites", "sites to leave out", "NAMES", separator=",")
    rules: str | PathLike[str] | None = option(
        None, "sites", "rehearse these rules at every file's site", "FILE|default"
    )
    state: str | PathLike[str] | None = option(
        None, "sites", "where rehearsed sites keep their logs and remember earlier runs", "DIR"
    )
    wait_timeout: float = option(600.0, "sites", "seconds to wait for them to join or approve", "S")
    round_timeout: float = option(120.0, "sites", "seconds to wait for a reply", "S")
    engine: str = option(
        "local", "running", "ray is Flower's Simulation Engine", choices=("local", "ray")
    )


@dataclass(frozen=True)
class Study(FitOptions, Sources):
    """The arguments of `fit`."""
