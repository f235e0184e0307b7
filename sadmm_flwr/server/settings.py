"""Holds and checks the options that control the optimisation methods."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

from sadmm_flwr.common.arrays import Array, norm
from sadmm_flwr.common.errors import InputError, require_choice, require_count, require_number
from sadmm_flwr.protocol.requests import StepOptions

METHODS = ("sadmm", "admm", "ssadmm", "ladmm", "newton")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Holds the options of the optimisation, which `SADMM` takes as keyword arguments.

    The docstring of `SADMM` describes each of them. The comments here give their usual symbols.
    """

    method: str = "sadmm"
    l1: float = 0.0  # ω₁
    l2: float = 0.0  # ω₂
    penalize_bias: bool = False
    rho: float | str = "auto"  # ρ
    proximal_mu: float = 0.1
    tol: float = 1e-7
    atol: float = 0.0
    switch_radius: float | None = None  # R
    switch_on: str = "site"
    stationarity_tolerance: float | None = None  # D
    delta: float = 0.8  # δ
    linearization: float | None = None  # μ
    accelerate: bool | None = None
    hessian: str = "auto"
    fresh_hessian: bool = False
    on_active_change: str = "qp"
    order: str = "algorithm"
    initial_local: float | None = None
    initial_dual: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        self._check_choices()
        self._check_numbers()
        self._check_combinations()

    def _check_choices(self) -> None:
        require_choice("method", self.method, METHODS)
        require_choice("switch_on", self.switch_on, ("site", "stacked", "sum"))
        require_choice("hessian", self.hessian, ("auto", "dense", "matrix-free"))
        require_choice("on_active_change", self.on_active_change, ("qp", "exact"))
        require_choice("order", self.order, ("algorithm", "published"))

    def _check_numbers(self) -> None:
        for name in ("l1", "l2", "tol", "atol"):
            require_number(name, getattr(self, name))
        for name in ("switch_radius", "stationarity_tolerance"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), infinite=True)
        if self.linearization is not None:
            require_number("linearization", self.linearization, positive=True)
        if self.rho != "auto":
            require_number("rho ('auto' or a number)", self.rho, positive=True)
        require_number("proximal_mu", self.proximal_mu)
        require_number("delta", self.delta, positive=True, at_most=1)
        require_count("seed", self.seed, least=0)
        for name in ("initial_local", "initial_dual"):
            value = getattr(self, name) or 0
            require_number(f"the size of {name}", abs(value) if isinstance(value, Real) else value)

    def _check_combinations(self) -> None:
        if self.order == "published" and (self.rho == "auto" or self.accelerate):
            raise InputError("order='published' needs a fixed rho and no acceleration")
        if self.method == "ladmm" and self.accelerate:
            raise InputError("ladmm cannot be accelerated: its step is not a proximal solve")
        if self.method == "newton" and self.hessian == "matrix-free":
            raise InputError("newton needs dense Hessians; use the method sadmm")

    @cached_property
    def step_options(self) -> StepOptions:
        """Return the part of the settings that the sites need to solve their subproblems."""
        return StepOptions(
            tolerance=self.stationarity_tolerance,
            linearization=self.linearization,
            fresh_hessian=self.fresh_hessian,
            dense=None if self.hessian == "auto" else self.hessian == "dense",
            exact_on_active_change=self.on_active_change == "exact",
            adaptive=self.adaptive or self.accelerated,
        )

    def allows_sensitivities(self, size: int, largest: int) -> bool:
        """Return whether the sites may be asked for `size` × `size` sensitivity matrices.

        Such a matrix is the derivative of a site's solution by the point that it is pulled towards,
        and is costly to send. The method "newton" always allows them. The others do up to the size
        `largest`, unless the user has asked for `hessian="matrix-free"`.
        """
        return self.method == "newton" or (size <= largest and self.hessian != "matrix-free")

    def switch_distance(self, distances: Array, row: int) -> float:
        """Return the distance that decides whether site number `row` solves its subproblem exactly.

        It does if this exceeds a threshold, the switch radius, and otherwise takes a cheap
        approximate step. `distances` holds the distance of each site's solution from the server's
        model. The option `switch_on` says whether a site's own counts, or the norm or the sum of
        them all.
        """
        if self.switch_on == "site":
            return float(distances[row])
        return norm(distances) if self.switch_on == "stacked" else float(distances.sum())

    @property
    def adaptive(self) -> bool:
        """Return whether the server chooses and adapts ADMM's penalty parameter ρ by itself."""
        return self.rho == "auto" and self.method != "ladmm"

    @property
    def asks_for_algorithm_1(self) -> bool:
        """Return whether the settings call for the paper's ADMM, and not for a trust-region method.

        They do if they name a variant of ADMM. With the default method they do if they fix `rho`,
        turn acceleration off, or give the sites' initial solutions or duals.
        """
        if self.method != "sadmm":
            return self.method != "newton"
        has_initial_values = self.initial_local is not None or bool(self.initial_dual)
        return has_initial_values or not (self.adaptive and self.accelerated)

    @property
    def accelerated(self) -> bool:
        """Return whether ADMM uses Anderson acceleration. By default it does if ρ is automatic."""
        return self.adaptive if self.accelerate is None else self.accelerate
