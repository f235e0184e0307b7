"""Tests that a file is replaced whole or not at all."""

from sadmm_flwr.common.storage import writing_atomically


def test_two_writers_do_not_share_a_draft(tmp_path):
    with (
        writing_atomically(tmp_path / "file") as first,
        writing_atomically(tmp_path / "file") as second,
    ):
        first.write(b"the first")
        second.write(b"2nd")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"the first"]
