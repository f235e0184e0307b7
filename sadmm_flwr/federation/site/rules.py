"""A site's own rules, which no run can change."""

from dataclasses import dataclass, fields
from pathlib import Path

from sadmm_flwr.common.errors import InputError, require_choice, require_count, require_number
from sadmm_flwr.common.text import listed, printable
from sadmm_flwr.common.validation import validated
from sadmm_flwr.federation.settings_file import read_toml
from sadmm_flwr.server.settings import METHODS


@dataclass(frozen=True)
class Rules:
    """None allows all."""

    columns: list[str] | None = None
    targets: list[str] | None = None
    methods: list[str] | None = None
    sheets: list[str] | None = None
    require_masking: bool = False
    require_approval: bool = False
    pooled_counts: bool = True  # under masks, the limits below are for all sites' rows together
    own_estimates: bool = True  # for --by-site; the run goes on without them
    min_rows: int = 10
    min_count: int = 3  # rows behind a label, a level or a count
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
    """A key that is not known is an error, since a misspelt rule would protect nothing."""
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
        raise InputError(f"the rules {path} are not sound: {printable(str(error))}") from None
