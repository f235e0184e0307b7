"""Caches a site's rows as arrays on its own disk, to save parsing the table in every round."""

import hashlib
import re
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.storage import private_folder, writing_atomically

_ARRAYS_PER_JOB = 4  # the inputs and the outcomes, of the training rows and of the test rows
# This matches the names of the cache's files, also of those that were never written to the end.
_CACHE_FILE_NAME = re.compile(r"\.?sadmm-[0-9a-f]{32}-\d+\.npy(\.[0-9a-f]+\.part)?")
_ABANDONED_AFTER_SECONDS = 7 * 24 * 3600


class RowCache:
    """Keeps a site's model inputs and outcomes in private files, between the messages of a run.

    The files go below `directory`, or by default below the user's cache folder. They are found
    again only under the same `key`, and while the table's file `source` is unchanged. A failure to
    read or write is no error, since the site can always parse its table again.
    """

    def __init__(self, directory: object, source: Path | None, key: str) -> None:
        base = Path(str(directory)) if directory else user_cache_path("sadmm-flwr")
        self._directory = base / "encoded"
        self._key = key
        if source is not None:
            with suppress(OSError):
                stat = source.stat()
                self._key += f" {stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns} {stat.st_ino}"

    def _paths(self, job: str) -> list[Path]:
        """Return the paths of the files that cache a site's rows, one for each array.

        Their names hold a hash of the cache's key and of `job`, the run's settings as JSON, so that
        other data or other settings never find them.
        """
        digest = hashlib.sha256(f"{self._key} {job}".encode()).hexdigest()[:32]
        return [self._directory / f"sadmm-{digest}-{index}.npy" for index in range(_ARRAYS_PER_JOB)]

    def get(self, job: str) -> list[Array] | None:
        """Return a site's cached inputs and outcomes, or None if they cannot all be read.

        `job` is the run's settings as JSON, under which `put` stored them.
        """
        try:
            return [np.load(path, mmap_mode="r") for path in self._paths(job)]
        except (OSError, ValueError, EOFError):
            return None

    def put(self, job: str, arrays: list[Array]) -> None:
        """Cache a site's inputs and outcomes on disk under `job`, the run's settings as JSON.

        Also delete cached files that are over a week old. A failure to write is ignored.
        """
        with suppress(OSError):
            private_folder(self._directory)
            for path, array in zip(self._paths(job), arrays, strict=True):
                with writing_atomically(path, 0o600) as file:
                    np.save(file, array, allow_pickle=False)
            self._delete_abandoned()

    def _delete_abandoned(self) -> None:
        """Delete the cache's files that are over a week old, and no other file in its folder."""
        oldest_kept = time.time() - _ABANDONED_AFTER_SECONDS
        for path in self._directory.iterdir():
            if _CACHE_FILE_NAME.fullmatch(path.name) and path.stat().st_mtime < oldest_kept:
                path.unlink()

    def discard(self, job: str) -> None:
        """Delete any of a site's rows that were cached under `job`, the run's settings as JSON."""
        for path in self._paths(job):
            with suppress(OSError):
                path.unlink()
