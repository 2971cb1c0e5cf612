from pathlib import Path

import numpy as np
import pytest

from mi_lightning.config.compose import compose
from mi_lightning.data.formats.content import Marker
from mi_lightning.data.sources.files.discovery import find_files
from mi_lightning.data.sources.files.labels import (
    classes_in_name,
    classes_of_markers,
    continuous_cues,
)
from mi_lightning.errors import UserError


def config_of(path, *overrides):
    return compose(["data=files", f"data.path={path}", *overrides]).data


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        ("a.edf b.edf .c.edf notes.txt", None, "1/1/1 1/1/2"),
        ("ann/mon/a.edf ann/tue/a.edf", None, "ann/mon/1 ann/tue/1"),
        ("raw/ann/a.edf raw/bo/a.edf", None, "ann/1/1 bo/1/1"),
        ("x/y/z/P2/a.edf x/y/z/P10/a.edf", None, "P2/1/1 P10/1/1"),
        ("day1/a.edf day2/a.edf", None, "1/day1/1 1/day2/1"),
        ("ann/left/a.csv ann/right/a.csv", None, "ann/1/1 ann/1/2"),
        ("sub-01/ses-b/eeg/sub-01_ses-b_run-2_eeg.set sub-01/sub-01_scans.tsv", None, "01/b/2"),
        ("S001R04.edf S015R06.edf", None, "S001/1/04 S015/1/06"),
        ("B0101T.gdf B0104E.gdf labels/B0104E.mat", None, "1/1/1 1/4/1"),
        ("a.fif a-1.fif", None, "1/1/1"),
        ("ann_mon.edf bo_tue.EDF c.edf", "{subject}_{session}.edf", "ann/mon/1 bo/tue/1"),
        ("ann_mon.edf", "{subject}_{session}", "ann/mon/1"),
        ("ann_mon_x.edf", "{subject}*.edf", "ann/1/1"),
        ("ann/R04.edf ann/R06.edf ann/R08.edf", "*R{04,08}.edf", "ann/1/1 ann/1/2"),
        ("ann/d1/a.edf", "**/{session}/*.edf", "ann/d1/1"),
        ("S7R3.edf", r"S(?P<subject>\d+)R(?P<run>\d+)", "7/1/3"),
    ],
)
def test_subject_session_and_run(names, pattern, expected, tmp_path):
    for name in names.split():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    events = "data.events={l:left,r:right}"
    found = find_files(config_of(tmp_path, events, f"data.pattern={pattern or 'null'}"))
    who = ["/".join(each.ids[key] for key in ("subject", "session", "run")) for each in found]
    assert who == expected.split()


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("1", ["1.0", "Stimulus/S  1"]),
        ("S1", ["Stimulus/S  1"]),
        ("R1", ["Response/R  1"]),
        ("LEFT", ["Comment/left"]),
        ("'go,*'", ["go,1", "go,2"]),
        ("'go,1'", ["go,1"]),
        ("11@4", ["11"]),
        ("11@6", []),
    ],
)
def test_ways_to_name_a_marker(entry, expected):
    texts = ["1.0", "11", "Stimulus/S  1", "Response/R  1", "Comment/left", "go,1", "go,2"]
    config = config_of(Path(), f"data.events={{a:{entry}}}")
    assert sorted(classes_of_markers(list(map(Marker, texts)), "04", config)[0]) == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Left.2023.csv", ["left"]),
        ("ann/LEFT/3.csv", ["left"]),
        ("annLeft2.csv", ["left"]),
        ("S1/cleft_1.csv", []),
        ("left_foot_2.csv", ["left_foot"]),
        ("rest-eyes.csv", ["re*.csv"]),
    ],
)
def test_a_class_is_a_whole_word_of_the_name_and_never_a_number(name, expected):
    config = config_of(Path(), "data.events={a:left,b:left_foot,c:[1,S1],d:re*.csv}")
    assert list(classes_in_name(name, config)) == expected


def test_windows_between_trial_marks_share_a_group():
    texts = ["Trial Started", "a", "b", "Trial Ends", "Trial Started", "a", "Trial Ends", "a", "b"]
    markers = [Marker(text, onset) for onset, text in enumerate(texts)]
    groups = [cue.group for cue in continuous_cues(markers, {"a": "a", "b": "b"}, 100)]
    assert groups[0] == groups[1] != groups[2] and groups[3:] == [None, None]


def test_blocks_named_by_their_file_are_cut_into_grouped_windows(tmp_path, eeg, trials_of):
    for gain, name in enumerate(["left_1", "left_2", "right_1", "rest_1"], 1):
        np.savez(tmp_path / f"{name}.npz", eeg=eeg * gain, fs=250)
    (tmp_path / "people.csv").write_text("name,age\nann,31\n")
    trials = trials_of(tmp_path, "data.events={l:left,r:right}", "data.window=8", "data.stride=4")
    assert list(trials.table["group"]) == [0] * 5 + [1] * 5 + [2] * 5
    np.testing.assert_allclose(trials.x[6], 2 * eeg[:, 1000:3000], atol=1e-4)
    assert "rest_1.npz: the file is not used" in str(trials.notes) and "people.csv" in str(
        trials.notes
    )
    assert trials_of(tmp_path, "data.pattern={label}_*").classes == ("left", "rest", "right")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.events={l:left,f:feet}", r"no file has the marker 'feet'.*'left' \(4\)"),
        ("data.events={l:l*,r:*t}", "gives the marker 'left' to both l and r"),
        ("data.subjects=[ann,cy]", "no subject 'cy'.*ann, bo"),
        ("data.runs=2", "no run '2'"),
        ("data.pattern=*.edf", "matches none of ann/a.csv"),
        ("data.pattern={subjet}/*", "Did you mean 'subject'"),
        ("data.path=nowhere", "no file or folder"),
    ],
)
def test_mistakes_are_named(override, message, tmp_path, write_csv, trials_of):
    for subject in ("ann", "bo"):
        write_csv(tmp_path / subject / "a.csv")
    with pytest.raises(UserError, match=message):
        trials_of(tmp_path, override)


def test_a_subject_is_never_skipped(tmp_path, write_csv, trials_of):
    write_csv(tmp_path / "ann" / "a.csv")
    write_csv(tmp_path / "bo" / "a.csv", change=lambda text: text.replace("left", "links"))
    assert (
        "bo/a.csv: the file has no marker of the class 'l'. If every file should contain every "
        "class, check data.events." in trials_of(tmp_path, "data.events={l:left,r:right}").notes
    )
    with pytest.raises(UserError, match="Subject bo has no trial"):
        trials_of(tmp_path, "data.events={l:left}")
