"""MOABB's real loaders, on real files and on small ones in the original layouts."""

import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from scipy.io import savemat

from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.errors import UserError


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Any name but loopback fails to resolve, and the home folder is an empty one."""
    resolve = socket.getaddrinfo

    def loopback_only(host, *rest, **options):
        if host != "127.0.0.1":
            raise socket.gaierror("offline")
        return resolve(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path / "home"))
    (tmp_path / "home" / ".mne").mkdir(parents=True)


def trials_in(preset, path, *overrides):
    return load(
        compose([f"data={preset}", f"data.path={path}", "data.subjects=1", *overrides]).data
    )


def graz_run(n_channels, classes, cue_seconds, gain=1):
    """Each trial has an impulse of 1000 times its label at its cue."""
    x = np.random.default_rng(gain).normal(0, 10, (2000 * len(classes) + 500, n_channels))
    starts, labels = 250 + 2000 * np.arange(len(classes)), np.arange(len(classes), 0, -1)
    x[starts + 250 * cue_seconds] = 1000 * labels[:, None] * gain
    names = np.array(classes, object)
    about = {"fs": 250, "classes": names, "artifacts": 0 * labels, "gender": "f", "age": 22}
    return {"X": x, "trial": starts + 1, "y": labels} | about


def save_graz(folder, url, runs):
    from moabb.datasets.bnci.base import BNCI_URL
    from moabb.datasets.download import _normalize_destination

    path = _normalize_destination(BNCI_URL + url, folder / "MNE-bnci-data")
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, {"data": np.array(runs, object)})
    return path


def save_2b(folder, gain=1):
    run = graz_run(6, ["left hand", "right hand"], 3, gain)
    save_graz(folder, "004-2014/B01E.mat", [run] * 2)
    return save_graz(folder, "004-2014/B01T.mat", [run] * 3)


def test_2a(tmp_path):
    run = graz_run(25, ["left hand", "right hand", "feet", "tongue"], 2)
    for session in "TE":  # the first runs calibrate the EOG, and hold no trials
        save_graz(tmp_path, f"001-2014/A01{session}.mat", [run | {"trial": [], "y": []}, run, run])
    trials = trials_in("bci2a", tmp_path)
    assert (trials.x.shape, trials.eog.shape) == ((16, 22, 1000), (16, 3, 1000))
    assert trials.classes == ("left_hand", "right_hand", "feet", "tongue")
    assert trials.channels[7:12:2] == ("C3", "Cz", "C4")
    # Unfiltered, in microvolts, and with the cue at sample 0.
    np.testing.assert_allclose(trials.x[:, 0, 0], 1000 * (trials.y + 1))
    np.testing.assert_allclose(trials.x[0], run["X"][750:1750, :22].T, atol=1e-3)
    split = trials.table[["session", "official_test"]].drop_duplicates()
    assert split.values.tolist() == [["1", False], ["2", True]]


def test_2b_and_a_changed_file(tmp_path):
    save_2b(tmp_path)
    trials = trials_in("bci2b", tmp_path)
    assert (trials.x.shape, trials.channels) == ((10, 3, 1000), ("C3", "Cz", "C4"))
    np.testing.assert_allclose(trials.x[:, 0, 0], 1000 * (trials.y + 1))
    assert list(trials.table["session"][trials.table["official_test"]]) == ["4", "4", "5", "5"]
    save_2b(tmp_path, gain=2)
    np.testing.assert_allclose(trials_in("bci2b", tmp_path).x[:, 0, 0], 2000 * (trials.y + 1))


def test_a_set_by_name_has_its_own_interval(tmp_path):
    save_2b(tmp_path)
    assert trials_in("moabb", tmp_path, "data.name=BNCI2014_004").x.shape[-1] == 4.5 * 250


def test_weibo2014(tmp_path):
    x = np.random.default_rng(0).normal(0, 10, (64, 1600, 7))
    x[:, 600] = 1000 * np.arange(1, 8)
    (tmp_path / "MNE-weibo-2014").mkdir()
    savemat(tmp_path / "MNE-weibo-2014/subject_1.mat", {"data": x, "label": np.arange(1, 8)})
    trials = trials_in("weibo2014", tmp_path)
    assert (trials.x.shape, trials.sfreq, trials.notes) == ((6, 60, 800), 200, ())
    np.testing.assert_allclose(trials.x[:, 0, 0], 1000 * (trials.y + 1), rtol=0.01)


def test_physionet_loads_offline_and_leaves_mne_settings_alone(real_data, tmp_path, trials_of):
    for path in (real_data / "mne_data").rglob("S001*.edf"):
        link = tmp_path / path.relative_to(real_data)
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(path)
    settings = tmp_path / "home" / ".mne" / "mne-python.json"
    settings.write_text(text := '{"MNE_DATASETS_EEGBCI_PATH": "/elsewhere"}')
    before = dict(os.environ)
    trials = trials_in("physionet", tmp_path / "mne_data")
    assert (list(np.bincount(trials.y)), trials.notes) == ([23, 22, 21, 24], ())
    assert (settings.read_text(), dict(os.environ)) == (text, before)
    direct = trials_of(tmp_path / "mne_data", "data.events={a:T1,b:T2}")
    np.testing.assert_allclose(trials.x, direct.x, atol=1e-3)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.subjects=10", "no subject '10'.*1, 2, 3"),
        ("data.name=BNCI2014004x", "Did you mean 'BNCI2014_004'"),
        ("data.name=BNCI2014_008", "not motor imagery"),
        ("data.events={left_hand:2}", "left_hand is 1"),
        ("data.tmin=0", "could not load subject 1.*\n.*needs a network"),
    ],
)
def test_mistakes_are_named(override, message, tmp_path):
    with pytest.raises(UserError, match=message):
        trials_in("bci2b", tmp_path, override)


def test_a_file_cut_short_is_not_read(tmp_path):
    path = save_2b(tmp_path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(UserError, match="cut short"):
        trials_in("bci2b", tmp_path)


def test_a_broken_download_leaves_no_file_and_the_next_succeeds(tmp_path, monkeypatch):
    from moabb.datasets import download

    body, sent = save_2b(tmp_path / "server").read_bytes(), [1000]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: sent.pop() if sent else None])

    server, retrieve = HTTPServer(("127.0.0.1", 0), Handler), download.retrieve
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    url = f"http://127.0.0.1:{server.server_port}/"
    monkeypatch.setattr(download, "retrieve", lambda _, *a, **k: retrieve(url, *a, **k))
    (folder := tmp_path / "data").mkdir()
    try:
        with pytest.raises(UserError, match="could not load subject 1"):
            trials_in("bci2b", folder)
        assert not [path for path in folder.rglob("*") if path.is_file()]
        assert len(trials_in("bci2b", folder).y) == 12
    finally:
        server.shutdown()
        server.server_close()
