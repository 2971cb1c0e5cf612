"""Formats in which we parse or correct more than MNE does."""

import tempfile
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_lightning.config.data import Files
from mi_lightning.data.formats import bci2000, edf
from mi_lightning.errors import UserError

pytestmark = pytest.mark.filterwarnings("ignore")
WORDS = "{left:left,right:right}"


def write_bci2000(path, stored, codes, kind="int32", gain="0.01muV", offset=7, bit=3):
    """Three bits of other states lie below TargetCode, and StimulusCode is idle."""
    count = len(stored)
    rest = (
        f"[ State Vector Definition ]\r\nTargetCode 8 0 0 {bit}\r\nStimulusCode 8 0 2 0\r\n"
        "[ Parameter Definition ]\r\nSource float SamplingRate= 100Hz 256 1 % // rate\r\n"
        f"Source list ChannelNames= {count} {' '.join(f'EEG%20{n}' for n in range(count))} %\r\n"
        f"Source floatlist SourceChOffset= {count} {f'{offset} ' * count}0 % %\r\n"
        f"Source floatlist SourceChGain= {count} {f'{gain} ' * count}1 % %\r\n\r\n"
    )
    first = "BCI2000V= 1.1 HeaderLen= {:6} SourceCh= {} StatevectorLen= 3 DataFormat= {}\r\n"
    header = first.format(len(first.format(0, count, kind) + rest), count, kind) + rest
    rows = np.zeros(len(codes), [("x", kind, (count,)), ("target", "<u2"), ("idle", "u1")])
    rows["x"], rows["target"] = stored.T + offset, (codes << bit) + 2**bit - 1
    path.write_bytes(header.encode() + rows.tobytes())


@pytest.mark.parametrize("gain", ["0.01muV", "0.01", "1e-5mV"])
def test_bci2000_is_scaled_and_named_as_its_header_says(gain, lab, tmp_path, check):
    write_bci2000(tmp_path / "a.dat", (100 * lab.signal).round(), lab.blocks, gain=gain)
    assert check().channels[0] == "EEG 0"
    with pytest.raises(UserError, match=r"no state 'Code'.*TargetCode"):
        check("data.label_column=Code")


def test_bci2000_gives_the_time_of_a_cut_in_seconds_for_a_rate_in_khz(tmp_path):
    write_bci2000(path := tmp_path / "a.dat", np.zeros((2, 201)), np.zeros(201, int))
    path.write_bytes(path.read_bytes().replace(b"100Hz", b".1kHz")[:-1])
    (content,) = bci2000.read(path, Files(source="files", path=str(tmp_path)))
    assert content.sfreq == 100 and "at 2 s" in content.notes[0]


@given(
    st.lists(st.integers(1, 255), min_size=1, max_size=5),
    st.integers(0, 7),
    st.sampled_from(["int16", "int32", "float32"]),
    st.integers(0, 40),
)
def test_bci2000_s_states_at_any_bit_and_files_cut_anywhere(codes, bit, kind, lost):
    states = np.repeat([value for code in codes for value in (code, 0)], 30)
    stored = np.arange(2 * len(states)).reshape(2, -1)
    with tempfile.TemporaryDirectory() as folder:
        write_bci2000(path := Path(folder, "a.dat"), stored, states, kind, bit=bit)
        path.write_bytes(path.read_bytes()[: -lost or None])
        (content,) = bci2000.read(path, Files(source="files", path=folder))
    assert [(m.text, round(100 * m.onset)) for m in content.markers] == [
        (str(code), 60 * index) for index, code in enumerate(codes)
    ]
    row = 3 + 2 * np.dtype(kind).itemsize
    np.testing.assert_array_equal(content.signal, stored[:, : len(states) - -(-lost // row)])
    assert ("truncated" in str(content.notes)) == bool(lost % row)


def write_edf(path, lab, onsets=(), words=()):
    signals = [
        edfio.EdfSignal(row, 100, label=name, physical_dimension="uV")
        for name, row in zip(lab.names, lab.signal, strict=True)
    ]
    notes = [edfio.EdfAnnotation(t, None, str(w)) for t, w in zip(onsets, words, strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals, annotations=notes).write(path)


def test_markers_after_the_pauses_of_an_edf_stay_on_their_samples(lab, tmp_path, check):
    write_edf(path := tmp_path / "a.edf", lab, lab.onsets / 100, lab.words)
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(37, 12, -1):  # pauses of 20 s at 13 s, and of 30 s at 25 s
        later = second + 20 + 30 * (second >= 25)
        for form in (b"+%d\x14\x14", b"+%d.5\x14"):
            data = data.replace(form % second, form % later)
    path.write_bytes(data)
    (note,) = check(events=WORDS).notes
    assert note.startswith("a.edf: the recording has pauses at 13 s, 25 s.")


@given(st.lists(st.integers(0, 3), min_size=6, max_size=6), st.sets(st.integers(0, 5), min_size=1))
def test_an_edf_may_pause_before_any_record(pauses, marked):
    starts = np.arange(6) + np.cumsum([0, *pauses[1:]])
    notes = [edfio.EdfAnnotation(second + 0.5, None, f"at {second}") for second in sorted(marked)]
    signal = edfio.EdfSignal(np.arange(60.0), 10, label="C3", physical_dimension="uV")
    data = edfio.Edf([signal], annotations=notes).to_bytes().replace(b"EDF+C", b"EDF+D")
    size = (len(data) - 768) // 6  # of a record, which grows by two bytes for longer times
    body = b"".join(
        data[768 + size * n :][:size]
        .replace(b"+%d" % n, b"+%d" % start, 2)
        .ljust(size + 2, b"\0")[: size + 2]
        for n, start in enumerate(starts)
    )
    header = data[:696] + str((size - 18) // 2).encode().ljust(8) + data[704:768]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "a.edf")).write_bytes(header + body)
        (content,) = edf.read(path, Files(source="files", path=folder))
    assert {m.text: m.onset for m in content.markers} == {f"at {s}": s + 0.5 for s in marked}
    assert content.gaps == [second for second in range(1, 6) if pauses[second]]


def epochs_of(lab, scale, names):
    ids = {name: number for number, name in enumerate(dict.fromkeys(names), 1)}
    events = np.c_[lab.onsets, 0 * lab.onsets, [ids[name] for name in names]]
    info = mne.create_info(lab.names, 100, "eeg")
    return mne.EpochsArray(lab.long * scale, info, events, -0.5, ids, verbose="ERROR")


def test_a_tag_takes_every_epoch_that_has_it(lab, tmp_path, check):
    names = [f"{word}/cued" if index % 3 else str(word) for index, word in enumerate(lab.words)]
    epochs_of(lab, 1e-6, names).save(tmp_path / "a-epo.fif", verbose="ERROR")
    check(events=WORDS)


@pytest.mark.parametrize(("name", "scale"), [("a-epo.fif", 1), ("a.set", 1e-12)])
def test_epochs_a_million_times_off_are_mended_aloud(name, scale, lab, tmp_path, check):
    epochs = epochs_of(lab, scale, list(map(str, lab.words)))
    (epochs.save if scale == 1 else epochs.export)(tmp_path / name, verbose="ERROR")
    assert "1,000,000 times too" in str(check(events=WORDS).notes)


def test_bids_tables_are_inherited_and_tasks_are_not_pooled_in_silence(lab, tmp_path, trials_of):
    for task in ("imagery", "movement"):
        write_edf(tmp_path / f"sub-a/ses-1/eeg/sub-a_ses-1_task-{task}_eeg.edf", lab)
        rows = [f"{t / 100}\t2\t{w}" for t, w in zip(lab.onsets, lab.words, strict=True)]
        text = "\n".join(["onset\tduration\ttrial_type", *rows])
        (tmp_path / f"task-{task}_events.tsv").write_text(text)
    (table := tmp_path / "sub-a/sub-a_channels.tsv").write_text("name\ttype\nCP4\tVEOG\n")
    trials = trials_of(tmp_path, "data.tmax=2")
    assert "The tasks imagery, movement are pooled" in str(trials.notes)
    assert "its table of channels has no row for FC3, C3, Cz, C4." in str(trials.notes)
    np.testing.assert_allclose(trials.eog[:12], lab.x[:, 4:], atol=0.01)
    table.write_text("name\ttype\nFC3\tEMG\n")  # the cache must notice
    assert trials_of(tmp_path, "data.tmax=2").channels == tuple(lab.names[1:])


def test_a_recording_in_two_formats_is_read_once(lab, tmp_path, check):
    write_edf(tmp_path / "a.edf", lab, lab.onsets / 100, lab.words)
    np.savez(tmp_path / "a.npz", X=lab.x, y=lab.words, fs=100)
    np.save(tmp_path / "features.npy", np.ones((12, 40)))
    (tmp_path / "b.nedf").touch()
    notes = str(check(events=WORDS).notes)
    assert "a.npz, features.npy" in notes and "b.nedf" in notes
