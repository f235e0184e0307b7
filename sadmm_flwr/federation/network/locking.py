"""A file lock, which keeps a second process out of a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def lock(path: Path) -> Iterator[bool]:
    """Yields whether this process holds it. A crash releases it."""
    held = FileLock(path, timeout=0, mode=0o600)
    with suppress(Timeout):
        held.acquire()
    try:
        yield held.is_locked
    finally:
        held.release()
