"""Small sets laid out as labs and devices save theirs, each with its right answers."""

import json

import numpy as np
import pytest

N_CASES = 45


@pytest.mark.parametrize("number", range(N_CASES))
def test_a_lab_s_folder_loads_right(number, real_data, trials_of):
    case = json.loads((real_data / "layouts/cases.json").read_text())[number]
    trials = trials_of(real_data / "layouts" / case["name"], *case["overrides"])
    named = isinstance(case["channels"], list)
    found = {
        "classes": trials.table["label"].value_counts().to_dict(),
        "sfreq": trials.sfreq,
        "channels": list(trials.channels) if named else len(trials.channels),
        "n_times": trials.x.shape[-1],
    }
    assert found == {key: case[key] for key in found}, case["name"]
    assert trials.table["subject"].nunique() == case.get("n_subjects", 1)
    # One hand's rhythm is planted in each of two rows, so a misplaced label or cue shows.
    spread = trials.x.std(axis=-1)
    is_left = spread[:, case["c3_row"]] > 2 * spread[:, case["c4_row"]]
    is_right = spread[:, case["c4_row"]] > 2 * spread[:, case["c3_row"]]
    assert np.where(trials.table["label"] == "left", is_left, is_right).all(), case["name"]
    assert 8 < np.median(spread.max(axis=1)) < 25, case["name"]  # microvolts
