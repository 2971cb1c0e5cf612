"""Where MNE's or mne-bids' reading, taken as it comes, would give wrong trials or none."""

import struct

import mne
import mne_bids
import numpy as np
import pytest

from mi_lightning.errors import UserError
from tests.data.formats.writers import CLASSES, NAMES, STARTS, cut, raw_of

pytestmark = pytest.mark.filterwarnings("ignore")
LABELS = ["left", "right"] * 2


def labels(trials):
    return list(trials.table["label"])


def eeglab_epochs(path, eeg, names):
    ids = {name: number for number, name in enumerate(sorted(set(names)), 1)}
    events = np.c_[STARTS, 0 * STARTS, [ids[name] for name in names]]
    info = mne.create_info(NAMES, 250, "eeg")
    mne.EpochsArray(cut(eeg) * 1e-6, info, events, event_id=ids).export(path)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (LABELS[::-1], LABELS[::-1]),
        (["S  2", "S  1"] * 2, LABELS[::-1]),
        (["S  3", "S  2", "S  1", "S  3"], ["right", "left"]),
    ],
)
def test_eeglab_epochs_are_not_numbered_as_they_come(names, expected, eeg, tmp_path, trials_of):
    eeglab_epochs(tmp_path / "a.set", eeg, names)
    assert labels(trials_of(tmp_path, CLASSES)) == expected


def test_a_number_that_eeglab_epochs_lack_is_refused(eeg, tmp_path, trials_of):
    eeglab_epochs(tmp_path / "a.set", eeg, ["up", "down"] * 2)
    with pytest.raises(UserError, match="up"):
        trials_of(tmp_path, CLASSES)


def write_bids(raw, root):
    path = mne_bids.BIDSPath("01", task="mi", root=root, datatype="eeg")
    mne_bids.write_raw_bids(raw, path, allow_preload=True, format="BrainVision")
    return next(root.rglob("*_events.tsv"))


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("{left:1,rest:3}", ["left", "rest"]),
        ("{left:1,right:2,rest:rest}", ["left", "right", "rest", "right"]),
        ("{task:imagery,rest:3}", ["task", "task", "rest", "task"]),
    ],
)
def test_a_bids_value_takes_only_its_own_rows(events, expected, eeg, tmp_path, trials_of):
    rows = ["2\t4\timagery\t1", "7\t4\timagery\t2", "12\t4\trest\t3", "17\t4\timagery\t2"]
    table = write_bids(raw_of(eeg), tmp_path)
    table.write_text("\n".join(["onset\tduration\ttrial_type\tvalue", *rows]))
    assert labels(trials_of(tmp_path, f"data.events={events}")) == expected


def test_a_trial_across_a_join_in_a_bids_table_is_dropped(eeg, tmp_path, trials_of):
    raw = raw_of(eeg)
    raw.annotations.append(8, 0, "BAD boundary")
    write_bids(raw, tmp_path)
    trials = trials_of(tmp_path, CLASSES)
    np.testing.assert_allclose(trials.x, cut(eeg)[[0, 2, 3]], atol=0.01)


def with_stim(eeg, stim, name="STI 014"):
    info = mne.create_info([*NAMES, name], 250, ["eeg"] * 3 + ["stim"])
    return mne.io.RawArray(np.r_[eeg * 1e-6, [stim]], info)


def pulses(codes):
    stim = np.zeros(6000)
    for start, code in zip(STARTS, codes, strict=True):
        stim[start : start + 10] = code
    return stim


def test_the_edges_of_a_pulse_are_no_markers(eeg, tmp_path, trials_of):
    stim = pulses([3, 1, 2, 3])
    stim[[STARTS[0] + 10, STARTS[3] - 1]] = 1, 2
    with_stim(eeg, stim).save(tmp_path / "a_raw.fif")
    trials = trials_of(tmp_path, CLASSES)
    np.testing.assert_allclose(trials.x, cut(eeg)[1:3], atol=0.01)
    assert any("2 time(s)" in note for note in trials.notes)


def test_a_short_code_of_its_own_beside_a_pulse_is_a_marker(eeg, tmp_path, trials_of):
    stim = np.roll(pulses([4] * 4), -10)
    stim[STARTS] = 1, 2, 1, 2
    with_stim(eeg, stim).save(tmp_path / "a_raw.fif")
    np.testing.assert_allclose(trials_of(tmp_path, CLASSES).x, cut(eeg), atol=0.01)


def test_a_brainvision_trigger_without_a_unit_keeps_its_codes(eeg, tmp_path, trials_of):
    raw = with_stim(eeg, pulses([1, 2, 1, 2]), "Status")
    raw.info["chs"][3]["unit"] = mne.io.constants.FIFF.FIFF_UNIT_NONE
    raw.export(tmp_path / "a.vhdr")
    trials = trials_of(tmp_path, CLASSES)
    assert labels(trials) == LABELS
    np.testing.assert_allclose(trials.x, cut(eeg), atol=0.01)


def test_a_bad_span_in_a_brainvision_comment_is_noted_and_no_class(eeg, tmp_path, trials_of):
    raw = raw_of(eeg)
    raw.annotations.append(3, 1, "BAD_blink")
    raw.export(tmp_path / "a.vhdr")
    trials = trials_of(tmp_path)
    assert len(trials.classes) == 2 and any("marked bad at 3 s" in note for note in trials.notes)


@pytest.mark.parametrize(
    ("others", "asked", "expected"),
    [("0,0,0", [], NAMES), ("1,45,0", ["data.channels=[C3,C4]"], ["C3", "C4"])],
)
def test_brainvision_electrodes_need_no_place(others, asked, expected, eeg, tmp_path, trials_of):
    raw_of(eeg).export(path := tmp_path / "a.vhdr")
    places = f"[Coordinates]\nCh1=0,0,0\nCh2={others}\nCh3={others}\n\n[Comment]"
    path.write_text(path.read_text("utf-8").replace("[Comment]", places), "utf-8")
    assert list(trials_of(tmp_path, CLASSES, *asked).channels) == expected


@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize("width", [2, 4])
def test_neuroscan_samples_of_either_width(width, counted, eeg, tmp_path, trials_of):
    head, start, row = bytearray(900), 900 + 3 * 75, 3 * width
    struct.pack_into("<H4xH", head, 370, 3, 250)
    struct.pack_into("<i18xi", head, 864, 6000 * counted, start + 6000 * row)
    for place, name in enumerate(NAMES):
        channel = bytearray(name.encode().ljust(75, b"\0"))
        struct.pack_into("<ff32xf8xf", channel, 19, place + 1, place**2 + 1, 204.8, 1)
        head += channel
    events = [
        struct.pack("<H2xi", 1 + i % 2, start + row * (at + 1)) for i, at in enumerate(STARTS)
    ]
    table = struct.pack("<Bii", 1, 32, 0) + b"".join(events)
    (tmp_path / "a.cnt").write_bytes(head + eeg.T.round().astype(f"<i{width}").tobytes() + table)
    trials = trials_of(tmp_path, CLASSES)
    np.testing.assert_allclose(trials.x, cut(eeg.round()), atol=0.01)
    assert any("wrong number of samples" in note for note in trials.notes) != counted


def test_a_cell_of_several_lines_keeps_its_row(eeg, tmp_path, trials_of):
    rows = ['2\t4\t"go\nnow"\t1', "7\t4\tgo\t2", '12\t4\t5" up\t1', '17\t4\t6" up\t2']
    table = write_bids(raw_of(eeg), tmp_path)
    table.write_text("\n".join(["onset\tduration\ttrial_type\tvalue", *rows]))
    assert labels(trials_of(tmp_path, CLASSES)) == LABELS
