import json
import re
import shlex
import tracemalloc
from math import inf
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

import mi_lightning as mi
from mi_lightning.data.on_disk import SignalOnDisk
from mi_lightning.data.trials import Recording
from mi_lightning.decoding.replay import play
from tests.planted_imagery import METHOD, write_imagery
from tests.probes import command, mlflow_runs

QUICK = ["--step", "0.25"]
COLUMNS = ["threshold", "hit_rate", "wrong_rate", "false_per_minute", "latency"]


def online(capsys, run, *options):
    status, out, err = command(capsys, "online", str(run.run_dir), *QUICK, *options)
    assert status == 0, err
    return json.loads((run.run_dir / "online/online.json").read_text()) | {"out": out}


def test_planted_imagery_is_hit_and_only_a_rest_class_keeps_the_decoder_quiet(tiny, capsys):
    data = [*write_imagery(), *METHOD, tiny[-1]]
    quiet, loud = mi.run([*data, "data.rest=idle", "name=quiet"]), mi.run([*data, "name=loud"])
    found = online(capsys, quiet)
    assert [found[key] for key in COLUMNS[:4]] == [0.6, 1, 0, 0] and 0.25 < found["latency"] < 1.5
    assert found["chance"]["hit_rate"] < 0.45 and found["bits_per_minute"] == pytest.approx(
        6.5, 0.02
    )
    curve = pd.read_csv(quiet.run_dir / "online/curve.csv")
    assert list(curve) == COLUMNS and curve.iloc[-1].tolist()[:4] == [1, 0, 0, 0]
    client, parent, _ = mlflow_runs(quiet)
    assert parent.data.metrics["online/hit_rate"] == 1
    assert len(client.list_artifacts(parent.info.run_id, "online")) == 3

    def report():
        assert command(capsys, "compare", str(quiet.run_dir), "--out", "report")[0] == 0
        return Path("report/report.html").read_text(encoding="utf-8")

    assert "Replayed as if live" in report()
    (quiet.run_dir / "online.json").unlink()
    assert "Replayed as if live" not in report()
    assert online(capsys, loud, "--threshold", "0.5")["false_per_minute"] > 10


def test_noise_scores_its_chance(unreported, capsys):
    run = mi.run([*write_imagery(strength=0, cues=40), *METHOD])
    found = online(capsys, run, "--threshold", "0.34", "--smoothing", "0", "--step", "0.5")
    assert found["chance"]["hit_rate"] > 0.2
    assert found["hit_rate"] == pytest.approx(found["chance"]["hit_rate"], abs=0.12)


def test_the_printed_stream_command_does_what_was_scored(unreported, capsys):
    data = [*write_imagery(strength=4, runs=2), *METHOD, "data.rest=rest"]
    run = mi.run([*data, "protocol.split=chronological", "protocol.test_fraction=0.5"])
    found = online(capsys, run, "--threshold", "0.5", "--dwell", "0.5", "--refractory", "2")
    printed = shlex.split(re.search("mi-lightning (stream .*)", found["out"])[1])
    _, out, err = command(capsys, *printed, "--replay", "lab/sub-1_run-2_raw.fif", "--speed", "inf")
    assert found["hit_rate"] > 0 and f"Hits %: {100 * found['hit_rate']:.1f} (" in err
    assert f"False a minute: {found['false_per_minute']:.2f} (" in err
    lines = pd.DataFrame(map(json.loads, out.splitlines()))
    assert set(lines["status"]) == {"decided", "unsure", "rest", "waiting"}
    sent = lines.dropna(subset="predicted")
    assert set(sent["predicted"]) == {"left", "right"} and sent["time"].diff().min() > 1.99


def test_a_class_that_is_only_called_rest_is_streamed_as_before(unreported, capsys):
    data = [*write_imagery(extra="rest"), "data.events={left:left,right:right,rest:rest}"]
    run = mi.run([*data, *METHOD])
    replay = ["--replay", "lab/sub-1_run-1_raw.fif", "--speed", "inf", *QUICK]
    assert (
        '"predicted": "rest"'
        in command(capsys, "stream", str(run.fits[0].decoder_path), *replay)[1]
    )
    found = online(capsys, run)
    assert (found["hit_rate"], found["false_per_minute"]) == (1, 0) and "send no command" in found[
        "notes"
    ][0]


def test_the_threshold_comes_from_validation_and_not_from_the_test_signal(unreported, capsys):
    data = [*write_imagery(strength=2, runs=4), *METHOD, "data.rest=rest", "protocol.val_by=run"]
    data += [
        "protocol.split=chronological",
        "protocol.test_fraction=0.25",
        "protocol.val_fraction=0.25",
    ]
    run = mi.run(data)
    strict, lax = (online(capsys, run, "--false-per-minute", rate) for rate in ("0", "100"))
    assert strict["threshold"] > lax["threshold"] == 0.34
    assert f"--threshold {strict['threshold']:g}" in strict["out"]
    raw = mne.io.read_raw("lab/sub-1_run-4_raw.fif", preload=True, verbose="error")
    raw.apply_function(lambda x: 3 * x, "C3").save(
        raw.filenames[0], overwrite=True, verbose="error"
    )
    changed = online(capsys, mi.run(data), "--false-per-minute", "0")
    assert changed["threshold"] == strict["threshold"]
    assert changed["false_per_minute"] > strict["false_per_minute"] + 5


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        ("protocol.split=stratified", "", "both training and test.*protocol.split=by_run"),
        ("protocol=final", "", "--replay"),
        ("preprocess=align_transductive", "", "whole session"),
        ("", "--false-per-minute 1", "protocol.val_by=run"),
        ("protocol.val_fraction=0.3", "--false-per-minute 1", "protocol.val_by=run"),
        ("", "--false-per-minute 1 --threshold 0.5", "either"),
        ("", "--dwell -1", "--dwell"),
        ("data=files data.path=cut.npz", "", "came already cut.*continuous recordings"),
    ],
)
def test_what_cannot_be_played_fairly_is_refused(unreported, capsys, overrides, options, message):
    np.savez("cut", X=np.random.default_rng(0).normal(0, 9, (20, 3, 99)), y=[1, 2] * 10, sfreq=99)
    data = [] if "data=" in overrides else write_imagery(cues=4)
    method = METHOD[:1] if "=f" in overrides else METHOD
    run = mi.run([*data, *method, *overrides.split()])
    status, _, err = command(capsys, "online", str(run.run_dir), *options.split())
    assert status == 2 and re.search(message, err)


def test_a_long_recording_is_played_without_being_held_in_memory():
    signal = SignalOnDisk(lambda rows, a, b: np.zeros((len(rows), b - a)), (3, 3_600_000), "long")
    recording = Recording(
        origin="long", signal=signal, sfreq=1000, channels=("C3", "Cz", "C4"), cues=()
    )
    decoder = mi.Decoder.load("starter")
    tracemalloc.start()
    n_samples = sum(len(chunk.times) for chunk in play(decoder, recording, 1, inf))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert n_samples == 3_600_000 and peak < 3 * 8 * n_samples / 10
