"""Triggers, joins, clocks and files of labels that are awkward, each with the right trials."""

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat

from mi_lightning.data.formats import clock
from mi_lightning.errors import UserError

pytestmark = pytest.mark.filterwarnings("ignore")
mne.set_log_level("ERROR")


def raw_of(lab, stim=None, first_samp=0, offsets=0):
    signal, names, kinds = (lab.signal + offsets) * 1e-6, lab.names, ["eeg"] * 5
    if stim is not None:
        signal, names, kinds = np.r_[signal, [stim]], [*names, "Status"], [*kinds, "stim"]
    return mne.io.RawArray(signal, mne.create_info(names, 100, kinds), first_samp)


def annotated(lab, **options):
    return raw_of(lab, **options).set_annotations(mne.Annotations(lab.onsets / 100, 0, lab.codes))


@pytest.mark.parametrize(("level", "since"), [(65280, 0), (256, 1900), (256, 3400), (16, 0)])
def test_lines_that_rest_high_are_no_part_of_a_code(level, since, lab, check, tmp_path):
    raw_of(lab, lab.pulses + level * (np.arange(3800) >= since)).save(tmp_path / "a_raw.fif")
    assert f"rests at {level}" in str(check().notes)
    if not since:  # the codes as they are stored work too
        check(events=f"{{left:{level + 1},right:{level + 2}}}")


def test_a_held_label_is_no_resting_level(lab, tmp_path, trials_of):
    stim = np.tile(np.repeat([1, 3], 200), 10)[:3800]
    raw_of(lab, stim).save(tmp_path / "a_raw.fif")
    assert trials_of(tmp_path, "data.tmax=2").classes == ("1", "3")


@pytest.mark.parametrize(("name", "step"), [("Marker", 5), ("MarkerValueInt", 1), ("label", 2)])
def test_an_edf_s_channel_of_markers_at_any_rate(name, step, lab, check, tmp_path):
    signals = [
        edfio.EdfSignal(row, 100, label=label, physical_dimension="uV")
        for label, row in zip(lab.names, lab.signal, strict=True)
    ]
    counter = edfio.EdfSignal(np.cumsum(lab.pulses > 0).astype(float), 100, label="MarkerIndex")
    codes = edfio.EdfSignal(lab.pulses[::step].astype(float), 100 // step, label=name)
    edfio.Edf([*signals, counter, codes]).write(tmp_path / "a.edf")
    check()


@pytest.mark.parametrize("name", ["a_raw-eve.txt", "a_raw-eve.fif", "a-eve.fif"])
def test_mne_s_events_count_from_before_the_first_sample(name, lab, check, tmp_path):
    raw_of(lab, first_samp=120).save(tmp_path / "a_raw.fif")
    mne.write_events(tmp_path / name, np.c_[lab.onsets + 120, 0 * lab.codes, lab.codes])
    mne.Annotations(1, 0, "note").save(tmp_path / "a-annot.fif")
    assert "a-annot.fif contains neither" in str(check().notes)


def test_a_class_and_a_stage_are_chosen_together(lab, check, tmp_path, trials_of):
    raw_of(lab).save(tmp_path / "a_raw.fif")
    rows = [
        f"{onset / 100 + stage - 2}\t1\t{code}\t{stage}"
        for onset, code in zip(lab.onsets, lab.codes, strict=True)
        for stage in (1, 2, 3)
    ]
    header = ["onset\tduration\ttrial_type\tvalue", "n/a\tn/a\timpedance\tn/a"]
    (tmp_path / "a_events.tsv").write_text("\n".join([*header, *rows]))
    notes = str(check(events="{left:1/2,right:2/2}").notes)
    assert "for them: 'impedance' in line 2" in notes and "3 events" not in notes
    every = trials_of(tmp_path, "data.events={left:1,right:2}", "data.tmax=1")
    assert len(every.y) == 36 and "seems to have 3 events" in str(every.notes)


@pytest.mark.parametrize("mark", [0, -0.005, -0.01])
def test_a_filter_does_not_run_across_a_jump_at_a_join(mark, lab, tmp_path, trials_of):
    def filtered(name, step, joins):
        offsets = step * np.searchsorted([740, 1940], np.arange(3800), "right")
        raw = annotated(lab, offsets=offsets)
        raw.annotations.append(np.add(joins, mark), 0, ["BAD boundary"] * len(joins))
        raw.save(tmp_path / name, fmt="double")
        return trials_of(tmp_path / name, "preprocess=bandpass", "data.tmax=2").x

    plain = filtered("a_raw.fif", 0, [])
    assert np.array_equal(filtered("b_raw.fif", 0, [7.4, 19.4]), plain)
    assert (filtered("c_raw.fif", 20_000, [7.4, 19.4]) - plain).std(axis=(1, 2)).max() < 2


@pytest.mark.parametrize("more", [[], ["data.label_column=Status"]])
def test_trials_where_nothing_was_recorded_are_dropped(more, lab, tmp_path, trials_of):
    raw = annotated(lab, stim=lab.pulses)
    raw.annotations.append(8, 5.5, "BAD_ACQ_SKIP")
    raw.save(tmp_path / "a_raw.fif", buffer_size_sec=0.5)
    trials = trials_of(tmp_path, "data.events={left:1,right:2}", "data.tmax=2", *more)
    np.testing.assert_allclose(trials.x, np.delete(lab.x, [2, 3], axis=0), atol=0.01)
    assert "trial(s) where nothing was recorded" in str(trials.notes)


@pytest.mark.parametrize(("which", "shift"), [("first", 1), ("second", -1)])
def test_cues_in_pairs_are_noted_and_one_can_be_chosen(
    which, shift, lab, check, tmp_path, trials_of
):
    raw = annotated(lab)
    raw.save(tmp_path / "a_raw.fif")
    with pytest.raises(UserError, match="followed by one of another class"):
        check(f"data.paired_cues={which}")
    raw.annotations.append(lab.onsets / 100 + shift, 0, lab.codes.astype(str))
    raw.save(tmp_path / "a_raw.fif", overwrite=True)
    assert "in pairs, 1 s apart" in str(trials_of(tmp_path, "data.tmax=1").notes)
    assert not check(f"data.paired_cues={which}").notes


@pytest.mark.parametrize("ids", [{"feet": 1, "left": 2}, {"Left hand": 1, "Right hand": 2}])
def test_a_number_must_mean_one_marker_in_every_file(ids, lab, check, tmp_path):
    info, events = mne.create_info(lab.names, 100, "eeg"), np.c_[lab.onsets, [0] * 12, lab.codes]
    for name, rows, own in (("a", slice(6), {"left": 1, "right": 2}), ("b", slice(6, 12), ids)):
        epochs = mne.EpochsArray(lab.x[rows] * 1e-6, info, events[rows], event_id=own)
        epochs.save(tmp_path / f"{name}-epo.fif")
    if "feet" in ids:
        with pytest.raises(UserError, match=r"'left' in a-epo.fif, but 'feet' in b-epo.fif"):
            check()
    else:
        check()


@pytest.mark.parametrize("size", [2, 8, 12])
@pytest.mark.parametrize("stall", [0, 0.15])
def test_the_rate_of_rows_that_arrive_in_packets(size, stall):
    rows = np.arange(600)
    times = (rows // size) * size / 125 + rows % size * 2e-5 + stall * (rows >= 288)
    assert clock.estimate_rate(times) == 125


def test_a_file_of_one_trial_with_its_cue_and_a_count_of_classes(lab, check, tmp_path):
    for number, (x, word) in enumerate(zip(lab.long, lab.words, strict=True)):
        about = {"fs": 100, "numClass": 2, "CueTime": 0.5, "ClassName": ["left", "right"]}
        savemat(tmp_path / f"{word}_{number}.mat", {"rec": {"eeg": x[:, :250], **about}})
    check(events="{left:left,right:right}")
    late = check("data.tmin=0.5", events="{left:left,right:right}", tmax="2.5")
    assert "count from its first sample" in str(late.notes)


def test_a_continuous_recording_s_events_beside_its_cut_trials(lab, check, tmp_path):
    savemat(tmp_path / "trials.mat", {"trials": lab.x, "fs": 100})
    savemat(tmp_path / "events.mat", {"event": {"type": lab.codes, "latency": lab.onsets + 1}})
    assert "matched to the trials in order" in str(check().notes)


def test_labels_in_a_struct_choose_its_signal(lab, check, tmp_path):
    train = {"x": lab.x[:4] * 2, "y": lab.codes[:4], "rate": 100}
    savemat(tmp_path / "a.mat", {"train": train, "test": {"x": lab.x, "y": lab.codes}})
    rate = "data.variables.sfreq=train.rate"
    assert "'train.x' is not read" in str(check("data.label_column=test.y", rate).notes)
    with pytest.raises(UserError, match=r"does not contain the labels of 'train.x'"):
        check("data.label_column=test.y", "data.variables.signal=train.x")


def test_biosig_s_header_in_a_file_of_its_own(lab, check, tmp_path, trials_of):
    def write_header(codes):
        events = {"POS": lab.onsets + 1, "TYP": codes + 768}
        header = {"SampleRate": 100, "EVENT": events, "Calib": np.eye(61, 60)}
        savemat(tmp_path / "k3_HDR.mat", {"HDR": header})

    savemat(tmp_path / "k3_s.mat", {"s": lab.signal.T})
    write_header(lab.codes)
    assert "Not used" not in str(check().notes)
    before = trials_of(tmp_path / "k3_s.mat", "data.tmax=2").y
    write_header(3 - lab.codes)
    assert list(trials_of(tmp_path / "k3_s.mat", "data.tmax=2").y) == list(1 - before)


def test_labels_in_a_second_file_by_evidence_or_by_a_key(lab, check, tmp_path):
    for number, rows in enumerate((slice(6), slice(6, 12)), 1):
        savemat(tmp_path / f"block{number}_data.mat", {"data": lab.x[rows], "fs": 100})
        savemat(tmp_path / f"block{number}_order.mat", {"orderVec": lab.codes[rows]})
    assert "together with block2_order.mat" in str(check().notes)
    check("data.label_column=orderVec")
    for number, rows in enumerate((slice(6), slice(6, 12)), 1):
        savemat(tmp_path / f"block{number}_guess.mat", {"guess": 3 - lab.codes[rows]})
    with pytest.raises(UserError, match=r"data\.label_file"):
        check()
    check("data.label_file=*_order.mat")
    savemat(tmp_path / "block3_noise.mat", {"data": lab.x})
    check("data.label_file=*_order.mat", "data.pattern=*_data.mat")
    with pytest.raises(UserError, match="must name one file"):
        check("data.label_file=absent.mat")


@pytest.mark.parametrize("has_onsets", [True, False])
def test_a_named_table_overrules_a_file_s_own_markers(has_onsets, lab, check, tmp_path):
    raw_of(lab, (lab.pulses > 0) * 1).save(tmp_path / "a_raw.fif")
    rows = np.c_[lab.onsets / 100, lab.codes] if has_onsets else lab.codes
    np.savetxt(tmp_path / "log.csv", rows, "%g", ",", header="onset,cue" * has_onsets, comments="")
    check("data.label_file=log.csv")
