"""The options of `sadmm fit`, from the command line or from a run config."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from sadmm_flwr.errors import InputError, require_choice, require_count
from sadmm_flwr.methods.settings import Settings
from sadmm_flwr.models.functions import ACTIVATIONS
from sadmm_flwr.tables.codes import items
from sadmm_flwr.tables.options import Format
from sadmm_flwr.tables.selection import Selection

FORMAT_OPTIONS = ("header", "encoding", "decimal", "sheet", "delimiter", "na", "recode")
_MOST_PARAMETERS = 2 * 10**6


@dataclass(frozen=True)
class FitOptions:
    target: str = "-1"
    task: str = "auto"
    model: str = "auto"
    hidden: str = ""
    activation: str = "sigmoid"
    method: str = "sadmm"
    rho: str = "auto"
    l1: float | str = 0.0
    l2: float = 0.0
    penalize_bias: bool = False
    rounds: int = 500
    tol: float = Settings.tol
    seed: int = 0
    holdout: float = 0.0
    ignore: str = ""
    categorical: str = ""
    header: str = "auto"
    encoding: str = ""
    decimal: str = ""
    sheet: str = ""
    delimiter: str = ""
    na: str = ""
    recode: str = ""
    event: str = ""
    exposure: str = ""
    weights: str = ""
    site_column: str = ""
    site_effects: bool = False
    errors: str = ""
    secure: bool = False
    out: str = ""
    overwrite: bool = False
    resume: bool = False

    def __post_init__(self) -> None:
        require_count("rounds", self.rounds)
        require_choice("activation", self.activation, ACTIVATIONS)
        if self.resume and not self.out:
            raise InputError("--resume needs the --out directory of the run to go on with")
        if self.resume and self.overwrite:
            raise InputError("--resume and --overwrite exclude each other")
        Settings(**self.solver())
        self.format(), self.selection()
        if self.errors:
            require_choice("errors", self.errors, ("model", "robust"))
        linear_only = {
            f"--task {self.task}": self.task in ("count", "survival"),
            "--l1 auto": self.l1 == "auto",
            "--site-effects": self.site_effects,
        }
        if self.widths() and (needs := [name for name, given in linear_only.items() if given]):
            raise InputError(f"{needs[0]} needs a linear model")
        if self.site_effects and self.task == "survival":
            raise InputError(
                "a survival model has a baseline hazard for each site already; "
                "leave out --site-effects"
            )
        if self.secure and self.site_effects:
            raise InputError("--site-effects would show each site's own sums, which --secure hides")
        if self.secure and self.method not in ("sadmm", "newton"):
            raise InputError(f"--secure implies the method newton, so it cannot run {self.method}")

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> "FitOptions":
        """Take the options among `values`, whose keys may have dashes."""
        given = {key.replace("-", "_"): value for key, value in values.items() if value is not None}
        found: dict[str, Any] = {}
        for field in fields(cls):
            value = given.get(field.name, field.default)
            if field.type is bool and not isinstance(value, bool):
                raise InputError(f"{field.name} must be true or false, not {value!r}")
            found[field.name] = _text(field.name, value) if field.type is str else value
        return cls(**found)

    def format(self) -> Format:
        return Format(**{name: getattr(self, name) for name in FORMAT_OPTIONS})

    def selection(self) -> Selection:
        ignore, categorical = items(self.ignore), items(self.categorical)
        roles = self.event, self.exposure, self.weights, self.site_column
        return Selection(
            self.target,
            self.task,
            ignore,
            categorical,
            self.holdout,
            self.seed,
            *roles,
            bool(self.errors),
        )

    def widths(self) -> list[int]:
        """Of the hidden layers."""
        require_choice("model", self.model, ("auto", "linear", "mlp"))
        parts = items(self.hidden)
        if not all(part.isdecimal() and int(part) > 0 for part in parts):
            raise InputError(f"hidden must be layer widths such as 5 or 8,4, not {self.hidden!r}")
        if parts and self.model == "linear":
            raise InputError("a linear model has no hidden layers")
        return [int(part) for part in parts] or ([5] if self.model == "mlp" else [])

    def solver(self) -> dict[str, Any]:
        """The strategy's keyword arguments."""
        try:
            rho: float | str = self.rho if self.rho == "auto" else float(self.rho)
        except ValueError:
            raise InputError(f"rho must be 'auto' or a positive number, not {self.rho!r}") from None
        names = ("method", "l1", "l2", "penalize_bias", "tol", "seed")
        solver = {name: getattr(self, name) for name in names} | {"rho": rho}
        # Cross-validation has disclosed the Hessians by then, and leaves newton a step to take.
        if self.secure or (self.l1 == "auto" and self.method == "sadmm" and rho == "auto"):
            solver["method"] = "newton"
        return solver | ({"l1": 0.0} if self.l1 == "auto" else {})


def _text(name: str, value: Any) -> str:
    """In Python, an option with commas in it may be a list."""
    if not isinstance(value, list | tuple):
        return str(value)
    if name == "recode":
        return ";".join(value)
    return ",".join('"{}"'.format(str(item).replace('"', '""')) for item in value)


def require_trainable(parameters: int) -> None:
    if parameters > _MOST_PARAMETERS:
        raise InputError(
            f"the model would have {parameters:,} parameters, and the limit is "
            f"{_MOST_PARAMETERS:,}; use narrower layers"
        )
