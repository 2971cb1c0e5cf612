"""LSL's defaults multicast, so liblsl only ever loads in a namespace with nothing but loopback."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import mi_lightning as mi
from mi_lightning.decoding.reading import recordings
from tests.planted_imagery import METHOD, write_imagery

ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


@pytest.fixture
def isolated(tmp_path):
    if not find_spec("pylsl"):
        pytest.skip("needs the stream extra")
    try:
        subprocess.run([*ISOLATED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("cannot make a network namespace with `unshare -rn` and `ip`")
    (tmp_path / "lsl_api.cfg").write_text("[multicast]\nResolveScope = machine\n")
    env = os.environ | {"LSLAPICFG": str(tmp_path / "lsl_api.cfg")}

    def python(*arguments):
        command = [*ISOLATED, sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300
        )

    return python


@pytest.fixture(params=["simulated", "real"])
def trained(request, train, files):
    if request.param == "simulated":
        return request.getfixturevalue("run"), files.first
    first, second = sorted((request.getfixturevalue("real_data") / "xdf").glob("*.xdf"))
    events = "data.events={a:'switch,3,1,2',b:'switch,3,2,2'}"
    keys = ["data=files", f"data.path={first}", events, "data.tmax=2", "data.unit=uV"]
    return train("xdf", *keys, "protocol=final", "preprocess=live", "trainer.max_epochs=5"), second


@pytest.mark.slow
def test_a_stream_is_decoded_as_offline_and_may_return_changed(isolated, trained, tmp_path):
    run, path = trained
    decoder = mi.Decoder.load(run.run_dir)
    recording = next(recordings(decoder, path, {}))
    ends = decoder.n_times + round(decoder.sfreq / 2) * np.arange(30)
    x = recording.signal[:, : ends[-1]]
    np.savez(tmp_path / "given", x=x, channels=recording.channels, sfreq=decoder.sfreq, ends=ends)
    options = "--step", 0.5, "--smoothing", 0, "--threshold", 0
    result = isolated(Path(__file__).with_name("lsl_amplifier.py"), run.run_dir, *options)
    assert (result.returncode, "Traceback" in result.stderr) == (0, False), result.stderr

    offline = decoder.predict_proba(x, stride=0.5)
    once = np.vstack([np.column_stack([offline.argmax(1), offline]), [-1, np.nan, np.nan]])
    np.testing.assert_allclose(np.load(tmp_path / "heard.npy"), np.tile(once, (2, 1)), atol=1e-5)
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert [line["status"] for line in lines[:61]] == ["decided"] * 30 + ["gap"] + ["decided"] * 30
    assert "Waiting for it to return" in result.stderr


@pytest.mark.slow
def test_a_live_stream_gives_the_commands_of_a_replay(isolated, tmp_path, unreported, cli):
    run = mi.run([*write_imagery(), *METHOD, "data.rest=rest"])
    path, file = run.fits[0].decoder_path, Path("lab/sub-1_run-1_raw.fif")
    recording = next(recordings(mi.Decoder.load(path), file, {}))
    ends = 100 + 25 * np.arange(90)
    x = recording.signal[:, : ends[-1]]
    np.savez(tmp_path / "given", x=x, channels=recording.channels, sfreq=100, ends=ends)
    options = "--step", 0.25, "--dwell", 0.4, "--refractory", 1.9
    result = isolated(Path(__file__).with_name("lsl_amplifier.py"), path, *options)
    assert result.returncode == 0, result.stderr
    replayed = cli("stream", path, "--replay", file, "--speed", "inf", *options).out.splitlines()
    names = [json.loads(line)["predicted"] for line in replayed[:90]]
    expected = [{None: -1, "left": 0, "right": 1}[name] for name in names]
    assert np.load(tmp_path / "heard.npy")[:90, 0].tolist() == expected and max(expected) >= 0


UNFIT_STREAMS = """
import sys, time, pylsl, mi_lightning as mi
from itertools import takewhile
from mi_lightning.decoding import lsl

lsl.FIND_SECONDS = 0
decoder, outlets = mi.Decoder.load(sys.argv[1]), []
for name, count, rate, kind in [
    ("markers", 1, 0, "string"), ("unnamed", 9, 128, "int16"), ("other", 1, 128, "float32")
]:
    info = pylsl.StreamInfo(name, "EEG", count, rate, kind, name)
    if name == "other":
        info.set_channel_labels(["C3"])
    outlets.append(pylsl.StreamOutlet(info))
for name in ("absent", "markers", "unnamed", "other"):
    try:
        next(lsl.receive(decoder, name, {}))
    except mi.UserError as error:
        print(error)

outlet = pylsl.StreamOutlet(pylsl.StreamInfo("flood", "EEG", 4, 128, "float32", "flood"))
chunks = lsl.receive(decoder, "flood", {})
next(chunks)
for second in range(60):  # while the reader is busy elsewhere
    outlet.push_chunk([[second] * 4] * 128)
time.sleep(1)
seconds = [s for chunk in takewhile(lambda c: len(c.times), chunks) for s in chunk.samples[0]]
print(f"held {len(seconds) / 128 < 10} up to {seconds[-1]}")
"""


@pytest.mark.slow
def test_unfit_streams_are_refused_and_old_samples_are_dropped(isolated, run):
    result = isolated("-c", UNFIT_STREAMS, run.run_dir)
    reasons = "markers", "carries markers", "data.channels", "no channel 'Cz'", "held True up to 59"
    lines = result.stdout.splitlines()
    assert [r in line for r, line in zip(reasons, lines, strict=True)] == [True] * 5, result
