"""Writes a note for the user on each option that was set, but has no effect beside the others.

Such an option is not refused, so that one command line can be reused with small changes. What only
the data can show, such as that one site has no site effects, is noted where it is found.
"""

from collections.abc import Collection

from sadmm_flwr.server.ignored_options import ignored_by_method
from sadmm_flwr.server.settings import Settings
from sadmm_flwr.studies.fit.options import FitArguments, FitOptions, Sources
from sadmm_flwr.studies.tables.naming import tables_by_site
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.read.python_values import is_path

_FOR_FILES_ONLY = ("header", "encoding", "sheet", "delimiter")


def no_effect(option: str, cause: str) -> str:
    """Return the note that an option, such as "--rho", has no effect because of `cause`."""
    return f"{option} has no effect, because {cause}"


def of_fit(options: FitOptions) -> list[str]:
    """Return a note on each option that was set, but that this fit does not use."""
    if isinstance(options, FitArguments):
        notes = _of_model(options, options.given) + _of_solver(options, options.given)
        notes += _of_seed(options) + of_sources(options) + of_format(options, options)
    else:  # Flower's run config writes out every default, and has further uses for the seed.
        notes = _of_model(options, given=()) + _of_solver(options, given=())
    return notes + of_output(options.out, options.overwrite)


def _of_model(options: FitOptions, given: Collection[str]) -> list[str]:
    """Return a note on each option about the model that does not apply to this kind of model.

    `given` names the options that the user wrote out, which count as set even at their defaults.
    """
    notes = []
    if options.formula and options.target and "target" in given:
        notes.append(no_effect("--target", "--formula names the outcome"))
    activation_is_set = "activation" in given or options.activation != FitOptions.activation
    if activation_is_set and not options.widths():
        notes.append(no_effect("--activation", "the model has no hidden layer; --hidden adds one"))
    if options.penalize_bias and not (options.l1 or options.l2):
        notes.append(no_effect("--penalize-bias", "there is no penalty; --l1 or --l2 adds one"))
    # `--cluster` has set `errors` wherever the model can have any.
    if options.cluster and not (options.errors or options.holdout or options.l1 == "auto"):
        model = "an MLP" if options.widths() else "a penalised model"
        notes.append(f"--cluster gives no robust errors, because {model} has no standard errors")
    return notes


def _of_solver(options: FitOptions, given: Collection[str]) -> list[str]:
    """Return notes for the user on the options of the optimiser that will have no effect.

    Those are a `--method` that `--secure` or `--l1 auto` overrides, and options such as `--rho`
    that the method does not use. `given` names the options that the user wrote out.
    """
    settings = Settings(**options.solver())
    notes = []
    if settings.method == options.method:
        runs = f"the method {settings.method}"
    else:
        overriding = "--secure" if options.secure else "--l1 auto"
        implied = f"{overriding} runs the method {settings.method}"
        if "method" in given:
            unless = "" if options.secure else ", unless --rho is a number"
            notes.append(no_effect(f"--method {options.method}", implied + unless))
        runs = f"{implied}, which"
    for name in ignored_by_method(settings):
        notes.append(no_effect(f"--{name.replace('_', '-')}", f"{runs} does not use it"))
    return notes


def seed_is_unused(options: FitOptions) -> bool:
    """Return whether nothing in the fit is random, so that `--seed` cannot change it."""
    if not isinstance(options, FitArguments):  # Under a run config, the seed may split the rows.
        return False
    draws_rows = options.holdout or options.split == "shuffle"
    return not (draws_rows or options.widths() or options.method == "ssadmm")


def _of_seed(options: FitArguments) -> list[str]:
    """Return a note if `--seed` was set for a fit in which nothing is random."""
    if not (options.seed and seed_is_unused(options)):
        return []
    random = "--holdout, --split shuffle, --method ssadmm and an MLP's start"
    return [no_effect("--seed", f"only {random} are random")]


def of_sources(sources: Sources) -> list[str]:
    """Return a note on each timeout that was set, although there is no remote site to wait for."""
    if sources.federation is not None:
        return []
    cause = "the sites run on this machine"
    notes = []
    if sources.round_timeout != Sources.round_timeout:
        notes.append(no_effect("--round-timeout", cause))
    # Rehearsed sites that keep their state can wait for an approval.
    if sources.wait_timeout != Sources.wait_timeout and not sources.state:
        notes.append(no_effect("--wait-timeout", cause))
    return notes


def of_format(format: Format, sources: Sources) -> list[str]:
    """Return a note on each option for reading files that was set, if no table is a file."""
    names = [name for name in _FOR_FILES_ONLY if getattr(format, name) != getattr(Format, name)]
    if not names or sources.federation is not None:
        return []
    if any(map(is_path, tables_by_site(sources.sites).values())):
        return []
    return [no_effect(f"--{name}", "no table is read from a file") for name in names]


def of_output(out: str | None, overwrite: bool) -> list[str]:
    """Return a note if `--overwrite` was given without a folder in which to overwrite a result."""
    if overwrite and not out:
        return [no_effect("--overwrite", "there is no --out folder")]
    return []
