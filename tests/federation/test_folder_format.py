"""These tests check the format versions of folders."""

import pytest

from sadmm_flwr import InputError
from sadmm_flwr.federation import folder_format


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": "sadmm-flwr federation", "version": 2}', "version 2, .* upgrade sadmm-flwr"),
        ('{"format": "sadmm-flwr site state", "version": 1}', "other than a federation"),
        ("[]", "damaged"),
    ],
)
def test_a_folder_that_this_release_cannot_read_is_left_alone(text, cause, tmp_path):
    (tmp_path / "format.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        folder_format.write_version(tmp_path, folder_format.FEDERATION)
    assert (tmp_path / "format.json").read_text() == text
