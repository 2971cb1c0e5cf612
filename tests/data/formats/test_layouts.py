"""Small sets laid out as labs and devices save theirs, each with its right answers."""

import json

import numpy as np
import pytest

from mi_lightning.errors import UserError

N_CASES, N_AWKWARD = 45, 15
# Where a file is ambiguous: what the user is asked, and the answer.
QUESTIONS = {
    "epochs_numbers_shifted": ("different names", "data.events={left:left,right:right}"),
    "xdf_cue_twice": ("come in pairs", "data.paired_cues=second"),
}


@pytest.mark.parametrize("number", range(N_CASES))
def test_a_lab_s_folder_loads_right(number, real_data, trials_of):
    case = json.loads((real_data / "layouts/cases.json").read_text())[number]
    check_case(trials_of(real_data / "layouts" / case["name"], *case["overrides"]), case)


@pytest.mark.parametrize("number", range(N_AWKWARD))
def test_awkward_triggers_gaps_and_clocks_load_right(number, real_data, trials_of):
    case = json.loads((real_data / "events/cases.json").read_text())[number]
    folder, overrides = real_data / "events" / case["name"], case["overrides"]
    if case["name"] in QUESTIONS:
        question, answer = QUESTIONS[case["name"]]
        try:
            said = str(trials_of(folder, *overrides).notes)
        except UserError as error:
            said = str(error)
        assert question in said
        overrides = [*overrides, answer]
    check_case(trials_of(folder, *overrides, "preprocess=bandpass"), case)


def check_case(trials, case):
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
