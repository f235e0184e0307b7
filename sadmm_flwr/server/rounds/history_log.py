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
    """Says how much of the log file belongs to a checkpoint. A crash may have left more in it."""

    rounds: int = 0
    size: int = 0  # in bytes
    crc: int = 0  # the checksum of those bytes


class HistoryLog:
    """Stores the records of rounds in a text file, as one line of JSON each."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.extent = LogExtent()

    def append(self, records: list[Record]) -> None:
        """Add `records` to the file, after cutting off anything that a crash has left there."""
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
        """Delete the file if it holds no record of this run, since it is then another run's."""
        if not self.extent.rounds:
            self._path.unlink(missing_ok=True)

    def read(self, extent: LogExtent) -> list[Record]:
        """Return the records within `extent`. If the file is damaged, warn and return blanks."""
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
