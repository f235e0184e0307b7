"""Defines `Job`, the settings that go with every request of a run: its rows, columns and model."""

import json
from dataclasses import dataclass, field

from sadmm_flwr.common.errors import InputError
from sadmm_flwr.studies.declarations import convert_fields
from sadmm_flwr.studies.families import AUTO
from sadmm_flwr.studies.queries import encoding
from sadmm_flwr.studies.tables.design.preparation import Preparation
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.selection import Selection

PURPOSES = FIT, DESCRIBE, CURVES = "fit", "describe", "curves"


@dataclass(frozen=True)
class Job:
    """A job tells every site which rows and columns a run uses, and what the run is going to ask.

    It is sent with each request. A query of your own usually needs only `selection` and `secure`.

    Parameters
    ----------
    selection : Selection
        The rows and columns to use, and their roles.
    format : Format
        How the files are read, and the user's codes for missing and replaced values.
    task : str
        The family of the model, or "auto" to choose it from the target.
    purpose : str
        The command that the run serves: "fit", "describe" or "curves".
    hidden : list of int
        The widths of the model's hidden layers.
    activation : str
        The activation function of those layers.
    methods : list of str
        The training methods that the run needs. A site whose rules forbid one of them can thus
        refuse before any figure has left it.
    folds : bool
        Whether the run cross-validates.
    by_site : bool
        Whether the run asks each site for its own estimates.
    secure : bool
        Whether the sites mask their answers, so that the coordinator sees only the sum.
    parts_draw_test_rows : bool
        Whether each simulated site draws its own test rows. Only a resumed fit whose checkpoint
        is from an older release, which drew them so, needs this.
    without : list of str
        The sites that the user left out.
    run : str
        The identifier that all jobs of one run share. The coordinator fills it in.
    sites : list of str
        The sites that take part, in alphabetical order. The coordinator fills them in.
    preparation : Preparation or None
        How the table becomes the model's inputs. It is known once the sites' summaries are in.
    """

    selection: Selection
    format: Format = field(default_factory=Format)
    task: str = AUTO
    purpose: str = FIT
    hidden: list[int] = field(default_factory=list)
    activation: str = "sigmoid"
    methods: list[str] = field(default_factory=list)
    folds: bool = False
    by_site: bool = False
    secure: bool = False
    parts_draw_test_rows: bool = False
    without: list[str] = field(default_factory=list)
    run: str = ""
    sites: list[str] = field(default_factory=list)
    preparation: Preparation | None = None

    def __post_init__(self) -> None:
        convert_fields(self, Job)

    def encode(self) -> str:
        """Return these settings of a run as the JSON text that is sent to the sites.

        A field that has its default is left out, so a site whose older release lacks that field can
        still read the text.
        """
        return encoding.to_json(self)

    @classmethod
    def decode(cls, text: str) -> "Job":
        """Rebuild a run's settings at a site, from the JSON text that the coordinator sent.

        Parameters
        ----------
        text : str
            The job as JSON.

        Raises
        ------
        InputError
            If the job has a field, an operation or a value that this release does not know. The
            message names it.
        """
        values = json.loads(text)
        encoding.require_known_fields(Job, values, "the job")
        try:
            values["selection"] = Selection(**values["selection"])
            values["format"] = Format(**values.get("format", {}) | {"untrusted": ()})
            if values.get("preparation"):
                values["preparation"] = Preparation.parse(values["preparation"])
        except ValueError as error:
            # The job passed the same checks where it was made, so that release allows more.
            cause = str(error).rpartition("Value error, ")[2]  # This drops pydantic's preamble.
            raise InputError(encoding.upgrade_message(f"a part of the job ({cause})")) from None
        return cls(**values)

    def reads_as(self, other: "Job") -> bool:
        """Return whether these settings and `other` read the same rows and columns in the same way.

        If so, a site need not read its table again.

        Parameters
        ----------
        other : Job
            The job to compare this one with.
        """
        ours = (self.selection, self.format, self.task)
        return ours == (other.selection, other.format, other.task)
