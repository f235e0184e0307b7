"""The sites' summaries standardise the inputs just as the pooled table would."""

import numpy as np
import pytest

from sadmm_flwr.studies import families
from sadmm_flwr.studies.tables.design.summary import summarize
from sadmm_flwr.studies.tables.options import Format
from sadmm_flwr.studies.tables.sample import usable_sample
from sadmm_flwr.studies.tables.selection import Selection


def test_pooled_preparation_equals_that_of_the_pooled_table(tmp_path):
    generator = np.random.default_rng(0)
    numbers, colours = generator.normal(1e6, 2, (60, 2)), generator.choice(["r", "g", "b"], 60)
    numbers[[4, 30], 0] = np.nan
    lines = [f"{a},{colour},0.1,{y}\n" for (a, y), colour in zip(numbers, colours, strict=True)]
    (tmp_path / "table.csv").write_text("a,colour,constant,y\n" + "".join(lines))
    selection = Selection("y")
    table = selection.read(tmp_path / "table.csv", Format())
    parts = [table.take(rows) for rows in (slice(3), slice(3, 10), slice(10, None))]
    notes = []
    summaries = {str(i): summarize(usable_sample(part, selection)) for i, part in enumerate(parts)}
    preparation = families.prepare(summaries, "auto", notes).preparation
    raw = np.column_stack([numbers[:, 0], *(colours == colour for colour in "bgr")])
    expected = np.nan_to_num((raw - np.nanmean(raw, 0)) / np.nanstd(raw, 0, ddof=1))
    encoded = np.vstack([preparation.encode_features(part, []) for part in parts])
    np.testing.assert_allclose(encoded, np.column_stack([expected, np.zeros(60)]), atol=1e-8)
    assert preparation.inputs == ["a", "colour = b", "colour = g", "colour = r", "constant"]
    assert preparation.target_scale == pytest.approx(numbers[:, 1].std(ddof=1))
    assert "2 missing values in 'a'" in notes[0]
    assert "'constant' is constant" in notes[1]
