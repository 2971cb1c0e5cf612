import shutil

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal as dsp
from scipy.io import loadmat

import mi_lightning as mi
from mi_lightning.runs.tables import read_csv


def probabilities(table):
    return table.filter(regex="^p_").to_numpy()


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.fixture(scope="module")
def epochs(files):
    events, names = mne.events_from_annotations(files.raw, verbose="ERROR")
    return mne.Epochs(files.raw, events, names, 0.5, 2.5, None, preload=True, verbose="ERROR")


@pytest.mark.parametrize("which", ["run", "aligning_run"])
def test_the_test_session_gives_the_scored_probabilities(which, request, files, cli, tmp_path):
    run = request.getfixturevalue(which)
    result = cli("predict", run.run_dir, files.test, "--out", tmp_path / "out.csv")
    table = read_csv(tmp_path / "out.csv")
    assert result.status == 0
    assert_same(probabilities(table), probabilities(run.predictions))
    for column in ("trial", "label", "predicted"):
        assert table[column].tolist() == run.predictions[column].tolist()
    assert f"Accuracy: {run.metrics['accuracy']['mean']:.1%} of the 48" in result.out


def test_channels_are_matched_by_name(run, decoder, files):
    raw = files.raw.copy().reorder_channels(files.raw.ch_names[::-1])
    raw.rename_channels(lambda name: f"EEG {name.upper()}-REF")
    assert_same(decoder.predict_proba(raw), probabilities(run.predictions)[:16])
    assert decoder.predict(raw).tolist() == run.predictions["predicted"][:16].tolist()
    with pytest.raises(mi.UserError, match="no channel 'C4'"):
        decoder.predict(files.raw.copy().drop_channels("C4"))


def test_another_rate_is_resampled(run, decoder, files):
    found = decoder.predict_proba(files.raw.copy().resample(256, verbose="ERROR"))
    expected = probabilities(run.predictions)[:16]
    assert abs(found - expected).max() < expected[:, 0].std()


def test_arrays_and_epochs_get_the_saved_preprocessing(decoder, epochs):
    x = epochs.get_data()[..., :256] * 1e6
    sos = dsp.butter(4, [1, 40], "bandpass", fs=128, output="sos")
    centred = x - x.mean(1, keepdims=True)
    expected = decoder.decode_cut_trials(dsp.sosfilt(sos, centred - centred[..., :1]))
    assert_same(decoder.predict_proba(x), expected)
    assert_same(decoder.predict_proba(epochs), expected)
    assert_same(decoder.predict_proba(x[0]), expected[:1])
    assert_same(decoder.predict_proba(x / 1e6, unit="V"), expected)
    assert_same(decoder.predict_proba(x[:, ::-1], channels=epochs.ch_names[::-1]), expected)
    longer = np.concatenate([x, x], axis=-1)
    assert_same(decoder.predict_proba(longer, tmin=0), expected)
    assert decoder.predict_proba(longer, sfreq=256).shape == expected.shape


def test_arrays_that_do_not_fit_are_refused(decoder, epochs):
    x = epochs.get_data() * 1e6
    holed = x.copy()
    holed[3, 0, 10] = np.nan
    for source, keys, message in [
        (x[:, :3], {}, r"should be \(trial, 4, time\)"),
        (x[..., :100], {}, "needs 2 s"),
        (np.tile(x, 2), {}, "sfreq="),
        (x[:0], {}, "should be"),
        (holed, {}, "NaN or infinity in trial 3"),
        ({"x": x}, {}, "Cannot decode this dict"),
        (x, {"sfreq": -1}, "data.sfreq"),
        (x, {"events": {"a": 1}}, "does not apply to an array"),
        (epochs, {"sfreq": 128}, "does not apply to Epochs"),
        (epochs.copy().shift_time(2), {}, "any trial from 0.5 to 2.5 s after the cue"),
    ]:
        with pytest.raises(mi.UserError, match=message):
            decoder.predict(source, **keys)


def test_cues_need_no_classes(run, decoder, files):
    raw = files.raw.copy()
    raw.annotations.rename({"L": "go", "R": "go"})
    table = decoder.predict_table(raw, events={"cue": "go"})
    assert_same(probabilities(table), probabilities(run.predictions)[:16])


def test_without_cues_windows_slide(run, decoder, files, caplog):
    raw = files.raw.copy().set_annotations(None)
    assert decoder.predict_table(raw)["start"].tolist() == list(range(0, 98, 2))
    assert "To cut at markers, set data.events" in caplog.text
    table = decoder.predict_table(files.first, stride=0.5).set_index("start")
    at_cues = table.loc[files.raw.annotations.onset + 0.5]
    assert_same(probabilities(at_cues), probabilities(run.predictions)[:16])


def test_a_table_may_lack_the_label_column_of_training(train, files, tmp_path):
    table = pd.DataFrame(files.raw.get_data().T * 1e6, columns=files.raw.ch_names)
    table.to_csv(tmp_path / "new.csv", index=False)
    task = np.array(["=a", "b"])[np.arange(len(table)) // 512 % 2]
    table.assign(task=task).to_csv(tmp_path / "old.csv", index=False)
    keys = ["data=files", f"data.path={tmp_path / 'old.csv'}", "data.label_column=task"]
    keys += ["data.sfreq=128", "data.unit=uV", "data.window=1", "protocol=final", "model=csp_lda"]
    decoder = mi.Decoder.load(train("table", *keys).run_dir)
    labelled = decoder.predict_table(tmp_path / "old.csv")
    assert labelled["label"].tolist()[3:5] == ["=a", "b"]
    assert_same(decoder.predict_proba(tmp_path / "new.csv"), probabilities(labelled))
    faster = files.raw.copy().set_annotations(None).resample(256, verbose="ERROR")
    assert len(decoder.predict(faster)) == 99


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model=cltnet", "Only data.* keys"),
        ("data.resample=100", "does not apply"),
        ("data.tmax=4", "takes 2 s of signal"),
        ("data.tmin=soon", "data.tmin"),
        ("data.events={left:T1}", "No marker matches"),
    ],
)
def test_bad_overrides_write_nothing(run, files, cli, tmp_path, override, message):
    result = cli("predict", run.run_dir, files.first, override, "--out", tmp_path / "out.csv")
    assert (result.status, message in result.err) == (2, True)
    assert not list(tmp_path.iterdir())


def test_the_output_never_replaces_an_input(run, cli, tmp_path):
    for name in ("eeg.csv", "eeg_events.csv"):
        (tmp_path / name).write_text("precious")
    (tmp_path / "link.csv").symlink_to(tmp_path / "eeg.csv")
    decoder = run.fits[0].decoder_path
    for recording, out in [
        (tmp_path / "eeg.csv", tmp_path / "eeg.csv"),
        (tmp_path / "link.csv", tmp_path / "eeg.csv"),
        (tmp_path / "eeg.csv", tmp_path / "eeg_events.csv"),
        (tmp_path, tmp_path / "eeg.csv"),
        (tmp_path / "eeg.csv", decoder),
        (tmp_path / "eeg.csv", run.run_dir / "predictions.csv"),
    ]:
        before = out.read_bytes()
        result = cli("predict", decoder, recording, "--out", out)
        assert (result.status, "--out" in result.err, out.read_bytes()) == (2, True, before)


def test_a_competition_file_needs_no_keys(train, real_data, tmp_path):
    keys = [f"data.path={real_data / 'bci2b'}", "data.subjects=1", "data.channels=[C4,C3]"]
    run = train("2b", "data=bci2b_mat", *keys, "data.tmin=0.5", "model=tangent_space")
    decoder, path = mi.Decoder.load(run.run_dir), real_data / "bci2b/B0104E.mat"
    table = decoder.predict_table(shutil.copy(path, tmp_path / "renamed.mat"))
    assert table["label"].tolist() == run.predictions["label"].tolist()
    assert_same(probabilities(table), probabilities(run.predictions))
    found = decoder.predict_proba(loadmat(path)["data"].T, channels=["C3", "Cz", "C4"], tmin=0.5)
    assert_same(found, probabilities(table))


def test_a_physionet_decoder_reads_an_edf_file(train, real_data, cli, tmp_path):
    for file in (real_data / "mne_data").rglob("*.edf"):
        link = tmp_path / "mne" / file.relative_to(real_data / "mne_data")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(file)
    keys = [f"data.path={tmp_path / 'mne'}", "data.subjects=1", "data.channels=[C3,Cz,C4]"]
    run = train("physionet", "data=physionet", *keys, "protocol.n_splits=2", "model=csp_lda")
    assert "holds 2 decoders" in cli("predict", run.run_dir, "a.edf", "--out", "a.csv").err
    edf, events = next(tmp_path.rglob("S001R04.edf")), "data.events={left_hand:T1,right_hand:T2}"
    cli("predict", run.fits[0].path, edf, events, "--out", tmp_path / "out.csv")
    scored = read_csv(run.fits[0].predictions_path).query("trial < 15")
    table = read_csv(tmp_path / "out.csv").loc[scored["trial"]]
    assert len(table) > 3
    assert table["label"].tolist() == scored["label"].tolist()
    assert_same(probabilities(table), probabilities(scored))
