"""What all requests of one run have in common."""

import json
from dataclasses import dataclass, field, fields

from sadmm_flwr.studies.families import AUTO
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.selection import Selection

FIT, DESCRIBE, CURVES = "fit", "describe", "curves"


@dataclass(frozen=True)
class Job:
    selection: Selection
    format: Format = field(default_factory=Format)
    task: str = AUTO
    purpose: str = FIT
    hidden: list[int] = field(default_factory=list)
    activation: str = "sigmoid"
    # These two let a site whose rules forbid them say so before any figure has left it.
    methods: list[str] = field(default_factory=list)
    folds: bool = False
    by_site: bool = False
    secure: bool = False
    parts_draw_test_rows: bool = False  # as made-up sites did up to checkpoint format 2
    without: list[str] = field(default_factory=list)  # sites that the user left out
    run: str = ""  # the same for all jobs of one run
    sites: list[str] = field(default_factory=list)  # that take part, in alphabetical order
    preparation: Preparation | None = None  # once the summaries are in

    def encode(self) -> str:
        # `asdict` copies deeply, which takes a second for a wide table's preparation.
        return json.dumps(self, default=lambda o: {f.name: getattr(o, f.name) for f in fields(o)})

    @classmethod
    def decode(cls, text: str) -> "Job":
        values = json.loads(text)
        values["selection"] = Selection(**values["selection"])
        values["format"] = Format(**values["format"] | {"untrusted": ()})
        values["preparation"] = values["preparation"] and Preparation.parse(values["preparation"])
        return cls(**values)

    def reads_as(self, other: "Job") -> bool:
        """Whether both use the same rows and columns of a table."""
        own = self.selection, self.format, self.task
        return own == (other.selection, other.format, other.task)
