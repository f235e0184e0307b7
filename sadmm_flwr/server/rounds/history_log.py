"""Keeps the records of older rounds in a file beside the checkpoint, to which it only appends.

Saving a round then costs the same, however many rounds came before it.
"""

import json
import logging
import os
import zlib
from dataclasses import dataclass
from pathlib import Path

from sadmm_flwr.server.method import Record
from sadmm_flwr.server.rounds.records import round_record

logger = logging.getLogger(__name__)


@dataclass
class LogExtent:
    """Says how much of the file with the records of older rounds belongs to a checkpoint.

    Records are appended before the checkpoint is written, so a crash may have left more in it.
    """

    rounds: int = 0
    size: int = 0  # in bytes
    crc: int = 0  # the checksum of those bytes


class HistoryLog:
    """Stores the records of a run's older rounds beside its checkpoint, as one line of JSON each.

    The file is only appended to, so a checkpoint need not write the whole history again.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.extent = LogExtent()

    def append(self, records: list[Record]) -> None:
        """Append the `records` of some rounds to the history file, and grow `extent` to match.

        Anything beyond the previous extent, as a crash may leave, is cut off first.
        """
        extent = self.extent
        text = "".join(json.dumps(record) + "\n" for record in records).encode()
        try:
            with self._path.open("ab") as file:
                file.truncate(extent.size)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            self.remove_if_unused()
            raise
        crc = zlib.crc32(text, extent.crc)
        self.extent = LogExtent(extent.rounds + len(records), extent.size + len(text), crc)

    def remove_if_unused(self) -> None:
        """Delete the history file if this run has no record in it, as it is then a leftover."""
        if not self.extent.rounds:
            self._path.unlink(missing_ok=True)

    def read(self, extent: LogExtent) -> list[Record]:
        """Return the records of rounds in the part of the history file that a checkpoint covers.

        `extent` gives that part, and later records are appended after it. If the file is missing or
        damaged, warn and return a blank record for each round, so that the run can still resume.
        """
        text = self._path.read_bytes()[: extent.size] if self._path.is_file() else b""
        if zlib.crc32(text) == extent.crc:
            self.extent = extent
            return [json.loads(line) for line in text.splitlines()]
        logger.warning(
            "%s is missing or damaged, so the records of the first %d rounds are empty; "
            "the model is whole",
            self._path,
            extent.rounds,
        )
        return [round_record(number + 1, [], 0) for number in range(extent.rounds)]
