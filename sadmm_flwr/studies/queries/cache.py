"""A site's encoded arrays on its own disk, so that a round does not parse the table again."""

import hashlib
import re
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from sadmm_flwr.common.arrays import Array
from sadmm_flwr.common.storage import private_folder, replacing

_ARRAYS = 4
_OURS = re.compile(r"\.?sadmm-[0-9a-f]{32}-\d+\.npy(\.[0-9a-f]+\.part)?")
_ABANDONED_SECONDS = 7 * 24 * 3600


class RowCache:
    """Only a cache: when it cannot be read or written, the table is parsed instead."""

    def __init__(self, directory: object, source: Path | None, key: str) -> None:
        base = Path(str(directory)) if directory else user_cache_path("sadmm-flwr")
        self._directory, self._key = base / "encoded", key
        with suppress(OSError):
            if source is not None:
                status = source.stat()
                self._key += (
                    f" {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
                )

    def _paths(self, job: str) -> list[Path]:
        digest = hashlib.sha256(f"{self._key} {job}".encode()).hexdigest()[:32]
        return [self._directory / f"sadmm-{digest}-{index}.npy" for index in range(_ARRAYS)]

    def get(self, job: str) -> list[Array] | None:
        try:
            return [np.load(path, mmap_mode="r") for path in self._paths(job)]
        except (OSError, ValueError, EOFError):
            return None

    def put(self, job: str, arrays: list[Array]) -> None:
        with suppress(OSError):
            private_folder(self._directory)
            for path, array in zip(self._paths(job), arrays, strict=True):
                with replacing(path, 0o600) as file:
                    np.save(file, array, allow_pickle=False)
            for path in self._directory.iterdir():  # left by runs that never ended
                if (
                    _OURS.fullmatch(path.name)
                    and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
                ):
                    path.unlink()

    def discard(self, job: str) -> None:
        for path in self._paths(job):
            with suppress(OSError):
                path.unlink()
