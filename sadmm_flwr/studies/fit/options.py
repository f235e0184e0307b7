"""Declares and checks the options of `sadmm fit`. Those on files and columns are in tables/."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from os import PathLike
from typing import Any

from sadmm_flwr.common.errors import InputError, require_choice, require_count
from sadmm_flwr.problems.networks.functions import ACTIVATIONS
from sadmm_flwr.server.settings import METHODS, Settings
from sadmm_flwr.studies import families
from sadmm_flwr.studies.declarations import convert_fields, option
from sadmm_flwr.studies.tables.codes import split_list
from sadmm_flwr.studies.tables.new_rows import reusable
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.sample import SPLITS
from sadmm_flwr.studies.tables.selection import Selection

_MODELS = ("auto", "linear", "mlp")
_DEFAULT_WIDTH = 5  # of the one hidden layer of `--model mlp`, as in the paper


def number_or_auto(text: str) -> float | str:
    """Return the number that an option's text stands for, or the text if it is "auto"."""
    return text if text == "auto" else float(text)


@dataclass(frozen=True, kw_only=True)
class Output:
    """Holds the options that say where a command writes its result."""

    out: str = option(
        "", "running", "the folder for the result and its report", "DIR", type_name="path"
    )
    overwrite: bool = option(False, "running", "replace an earlier result in that folder")


@dataclass(frozen=True)
class FitOptions(Output, Selection, Format):
    """Holds every option of a fit except where the sites are, and checks that they agree.

    These are the options that can also be set in the run config of a Flower app.
    """

    _: KW_ONLY
    task: str = option(
        families.AUTO,
        "model",
        "the family of the model; by default regression or classification, as the target suggests",
        choices=families.FAMILIES,
    )
    site_effects: bool = option(False, "model", "give each site an unpenalised intercept")
    by_site: bool = option(
        False, "model", "also give each site's own estimates, with Cochran's Q and I²"
    )
    model: str = option(
        "auto", "model", "the kind of model; linear unless --hidden is given", choices=_MODELS[1:]
    )
    hidden: str = option("", "model", "the widths of the hidden layers", "5[,5]", takes_list=True)
    activation: str = option(
        "sigmoid", "model", f"the hidden layers' activation: {', '.join(ACTIVATIONS)}", "NAME"
    )
    l1: float | str = option(
        0.0,
        "model",
        "the weight of ‖x‖₁ against the summed loss; auto chooses it by cross-validation",
        "auto|X",
        parse=number_or_auto,
        type_name="float or 'auto'",
    )
    l2: float = option(0.0, "model", "the weight of ‖x‖² against the summed loss", "X")
    penalize_bias: bool = option(False, "model", "penalise the biases too")
    method: str = option("sadmm", "solver", "how the sites' steps are combined", choices=METHODS)
    rho: str = option(
        "auto",
        "solver",
        "the weight ρ of ADMM's proximal term; with a number, sadmm is the paper's Algorithm 1",
        "auto|X",
        type_name="float or 'auto'",
    )
    rounds: int = option(500, "solver", "the most rounds to train for", "K")
    tol: float = option(
        Settings.tol, "solver", "the relative residual at which to stop; 0 runs all rounds", "X"
    )
    resume: bool = option(False, "solver", "go on from the checkpoint in --out")
    secure: bool = option(
        False, "sites", "see only masked sums over 3 sites or more; implies the method newton"
    )

    def __post_init__(self) -> None:
        Selection.__post_init__(self)
        Format.__post_init__(self)
        if not (self.target or self.formula):
            raise InputError("give --target or --formula; in Python, target= or formula=")
        # A run config's target is -1 unless it is set.
        if self.formula and (self.event or self.target not in ("", "-1")):
            raise InputError("--formula names the outcome itself; leave out --target and --event")
        require_choice("activation", self.activation, ACTIVATIONS)
        self._check_training()
        for family in families.candidates(self.task):
            self._check_family(family)
        if self.widths() and (self.l1 == "auto" or self.site_effects):
            needs = "--site-effects" if self.site_effects else "--l1 auto"
            raise InputError(f"{needs} needs a linear model")
        self._check_masking()
        self._settle_errors()
        if self.groups_are_sites:
            self._check_sites_as_groups()
        if self.resolved and self.resolved.group:
            self._check_random_intercept()

    @property
    def target_may_be_formula(self) -> bool:
        """Return whether the target could be a formula, such as "y ~ x", and not a column's name.

        That holds if it has a ~, until it has been compared with the sites' column names.
        """
        return "~" in self.target and self.parsed is None

    def _check_training(self) -> None:
        require_count("rounds", self.rounds)
        if self.resume and not self.out:
            raise InputError("--resume needs the --out directory of the run to go on with")
        if self.resume and self.overwrite:
            raise InputError("--resume and --overwrite exclude each other")
        Settings(**self.solver())

    def _check_family(self, family: type[families.Family]) -> None:
        """Raise an `InputError` if the kind of model lacks an option it needs, or cannot use one.

        For example, a survival model needs `--event`, and cannot have hidden layers.
        """
        tasks_by_role: dict[str, list[str]] = {}
        for task, other in families.FAMILIES.items():
            for role in (*other.needs, *other.takes):
                tasks_by_role.setdefault(role, []).append(task)
        has_formula = self.formula or self.target_may_be_formula
        for role, tasks in tasks_by_role.items():
            if role in family.needs and not (getattr(self, role) or has_formula):
                raise InputError(f"--task {self.task} needs --{role} COLUMN")
            if family.task not in tasks and getattr(self, role):
                raise InputError(f"--{role} needs --task {' or '.join(tasks)}")
        if self.widths() and not family.hidden_layers:
            raise InputError(f"--task {self.task} needs a linear model")
        if self.site_effects and family.stratified:
            raise InputError(
                f"a {self.task} model has a baseline for each site; leave out --site-effects"
            )

    def _check_masking(self) -> None:
        if not self.secure:
            return
        if self.site_effects:
            raise InputError("--site-effects would show each site's own sums, which --secure hides")
        if self.by_site:
            raise InputError("--by-site would show each site's own estimates, which --secure hides")
        if self.method not in ("sadmm", "newton"):
            raise InputError(f"--secure implies the method newton, so it cannot run {self.method}")

    def _settle_errors(self) -> None:
        """Choose the kind of standard errors if `--cluster` or `--by-site` needs some.

        Unless `errors` was given, it becomes "robust" for the first and "model" for the second.
        Options that conflict raise an `InputError`. A penalised model or an MLP has no standard
        errors. There, `--cluster` only keeps each cluster whole in the folds and the test rows.
        """
        can_have_errors = not (self.l1 or self.l2 or self.widths())
        if self.cluster and self.errors == "model":
            raise InputError("--cluster gives robust errors; leave out --errors model")
        if self.by_site and not can_have_errors:
            raise InputError("--by-site needs a linear model without a penalty")
        if can_have_errors and not self.errors and (self.cluster or self.by_site):
            object.__setattr__(self, "errors", "robust" if self.cluster else "model")

    def _check_sites_as_groups(self) -> None:
        if self.holdout or self.l1 == "auto":
            cutting = "--holdout" if self.holdout else "--l1 auto"
            raise InputError(
                f"{cutting} would cut the sites, which are the clusters here; leave it out"
            )
        if self.site_effects:
            raise InputError(
                "--site-effects leaves no difference between the sites for --cluster or a random "
                "intercept to go by; leave out either"
            )

    def _check_random_intercept(self) -> None:
        conflicts = {
            "--cluster": self.cluster,
            "--errors robust": self.errors == "robust",
            "a penalty": self.l1 or self.l2,
            "an MLP": self.widths(),
        }
        for name, is_given in conflicts.items():
            if is_given:
                raise InputError(f"a random intercept does not go with {name}; leave out either")

    def widths(self) -> list[int]:
        """Return the widths of the hidden layers, of which a linear model has none."""
        require_choice("model", self.model, _MODELS)
        parts = split_list(self.hidden)
        if not all(part.isdecimal() and int(part) > 0 for part in parts):
            given = ",".join(parts)
            raise InputError(f"hidden must be layer widths such as 5 or 8,4, not {given!r}")
        if parts and self.model == "linear":
            raise InputError("a linear model has no hidden layers")
        if not parts and self.model == "mlp":
            return [_DEFAULT_WIDTH]
        return [int(part) for part in parts]

    def solver(self) -> dict[str, Any]:
        """Return the keyword arguments of the strategy that trains the model.

        Under `--l1 auto` the ℓ1 weight is 0 here, and cross-validation later sets it. The method
        becomes "newton" under `--secure`, and under `--l1 auto` if it and ρ are at their defaults.
        """
        try:
            rho = number_or_auto(self.rho)
        except ValueError:
            raise InputError(f"rho must be 'auto' or a positive number, not {self.rho!r}") from None
        names = ("method", "l1", "l2", "penalize_bias", "tol", "seed")
        settings = {name: getattr(self, name) for name in names} | {"rho": rho}
        # Cross-validation has disclosed the Hessians by then, and leaves newton a step to take.
        if self.secure or (self.l1 == "auto" and self.method == "sadmm" and rho == "auto"):
            settings["method"] = "newton"
        if self.l1 == "auto":
            settings["l1"] = 0.0
        return settings


@dataclass(frozen=True)
class Sources:
    """Says where the sites of a run are: in tables on this machine, or in a running federation.

    Parameters
    ----------
    sites : table, or list or dict of tables, optional
        A table for each site, by name if in a dictionary, or one table to split. A table is a path,
        a data frame, a dictionary of columns or an array of rows.
    clients : int, optional
        The number of simulated sites over which one table is split. The default is 4.
    split : {'order', 'shuffle', 'sorted'}, optional
        How its rows are dealt: in their order, at random, or sorted by the target.
    federation : path, optional
        The folder of a running `sadmm serve`, in place of `sites`.
    without : list of str, or str with commas
        The sites to leave out.
    rules : path or 'default', optional
        Site rules that every table on this machine then applies, to rehearse a real study.
    state : path, optional
        The folder in which those rehearsed sites keep their logs and their records of earlier runs.
    wait_timeout : float
        The seconds to wait for sites to join, or for their operators to approve.
    round_timeout : float
        The seconds to wait for a site's reply.
    engine : {'local', 'ray'}
        Whether simulated sites run in this process, or in Flower's Simulation Engine.
    """

    sites: Any = None
    _: KW_ONLY
    clients: int | None = option(
        None,
        "sites",
        "the number of simulated sites to split one file over (default 4)",
        "N",
        parse=int,
        type_name="int",
    )
    split: str | None = option(
        None, "sites", "how to deal that file's rows to them (default order)", choices=SPLITS
    )
    federation: str | PathLike[str] | None = option(
        None,
        "sites",
        "the folder of a running `sadmm serve`, in place of files",
        "DIR",
        type_name="path",
    )
    without: Sequence[str] = option((), "sites", "sites to leave out", "NAMES", separator=",")
    rules: str | PathLike[str] | None = option(
        None,
        "sites",
        "rehearse these rules at every file's site",
        "FILE|default",
        type_name="path or 'default'",
    )
    state: str | PathLike[str] | None = option(
        None,
        "sites",
        "where rehearsed sites keep their logs and remember earlier runs",
        "DIR",
        type_name="path",
    )
    wait_timeout: float = option(
        600.0, "sites", "seconds to wait for sites to join or approve", "S"
    )
    round_timeout: float = option(120.0, "sites", "seconds to wait for a site's reply", "S")
    engine: str = option(
        "local",
        "running",
        "where simulated sites run: in this process, or in Flower's Simulation Engine with Ray",
        choices=("local", "ray"),
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "sites", reusable(self.sites))
        convert_fields(self, Sources, but=["sites"])


@dataclass(frozen=True)
class FitArguments(FitOptions, Sources):
    """Holds all arguments of `fit`: the options of the fit, and where its sites are."""

    # The names of the options that the user wrote out, even if their values are the defaults.
    given: tuple[str, ...] = field(default=(), kw_only=True, compare=False)

    def __post_init__(self) -> None:
        FitOptions.__post_init__(self)
        Sources.__post_init__(self)
