"""This module defines a site's privacy rules, which no run can change, and reads their file."""

from dataclasses import dataclass, fields
from pathlib import Path

from sadmm_flwr.common.errors import InputError, require_choice, require_count, require_number
from sadmm_flwr.common.text import listed, printable
from sadmm_flwr.common.validation import validated
from sadmm_flwr.federation.settings_file import read_toml
from sadmm_flwr.server.settings import METHODS


@dataclass(frozen=True)
class Rules:
    """A site's privacy rules say what a run may read and reveal there. See docs/site-it.md.

    They set minimum counts of rows, and can demand secure aggregation or the operator's approval.
    `columns`, `targets`, `methods` and `sheets` each list what is allowed, and None allows
    everything.
    """

    columns: list[str] | None = None
    targets: list[str] | None = None
    methods: list[str] | None = None
    sheets: list[str] | None = None
    require_masking: bool = False  # whether to refuse any run that would show this site's own sums
    require_approval: bool = False  # whether every run waits for `sadmm allow`
    pooled_counts: bool = True  # whether, under masks, the limits below are for all sites together
    own_estimates: bool = True  # whether `--by-site` may have this site's own estimates
    min_rows: int = 10
    min_count: int = 3  # the fewest rows behind any class, level or count that leaves
    max_parameters_per_row: float = 1 / 3

    def __post_init__(self) -> None:
        require_count("min_rows", self.min_rows)
        require_count("min_count", self.min_count)
        require_number(
            "max_parameters_per_row", self.max_parameters_per_row, positive=True, infinite=True
        )
        for method in self.methods or ():
            require_choice("a method", method, METHODS)


def load_rules(path: Path) -> Rules:
    """Read a site's rules from a TOML file. Raise an `InputError` if they are not valid.

    An unknown key is an error too, since a misspelt rule would protect nothing.
    """
    try:
        values = {key.replace("-", "_"): value for key, value in read_toml(path).items()}
        known = [field.name for field in fields(Rules)]
        if unknown := [key for key in values if key not in known]:
            raise ValueError(
                f"there is no rule {listed(unknown)}; the rules are {', '.join(known)}"
            )
        return validated(Rules, values)
    except OSError as error:
        raise InputError(f"cannot read the rules {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"the rules {path} are not valid: {printable(str(error))}") from None
