"""Tests the cache in which a site keeps its encoded rows."""

import os

import numpy as np

from sadmm_flwr.studies.queries.cache import RowCache


def test_the_cache_is_private_and_removes_only_its_own_files(tmp_path):
    cache, folder = RowCache(tmp_path, None, "key"), tmp_path / "encoded"
    cache.put("abandoned", [np.ones(2)] * 4)
    (folder / "mine.npy").write_bytes(b"")
    before = set(folder.iterdir())
    for path in before:
        os.utime(path, (0, 0))
    cache.put("current", [np.ones(2)] * 4)
    after = set(folder.iterdir())
    assert before & after == {folder / "mine.npy"}
    assert {path.stat().st_mode & 0o777 for path in after - before} == {0o600}
