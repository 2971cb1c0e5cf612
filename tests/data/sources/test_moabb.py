"""MOABB's real loaders, on real files and on small ones in the original layouts."""

import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
import requests
from scipy.io import savemat

from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.data.sources.competition_mat import CHANNELS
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
    """Impulses also grow with the session's number."""
    runs = [graz_run(6, ["left hand", "right hand"], 3, gain * n) for n in range(1, 6)]
    save_graz(folder, "004-2014/B01E.mat", runs[3:])
    return save_graz(folder, "004-2014/B01T.mat", runs[:3])


def save_weibo(path):
    x = np.random.default_rng(0).normal(0, 10, (64, 1600, 7))
    x[:, 600] = 1000 * np.arange(1, 8)
    path.parent.mkdir(exist_ok=True)
    savemat(path, {"data": x, "label": np.arange(1, 8)})


def link_physionet(real_data, folder):
    for path in (real_data / "mne_data").rglob("S001*.edf"):
        link = folder / path.relative_to(real_data)
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(path)


def test_2a(tmp_path):
    runs = [graz_run(25, ["left hand", "right hand", "feet", "tongue"], 2, n) for n in (1, 2, 3, 4)]
    calibration = runs[0] | {"trial": [], "y": []}  # the first runs are for the EOG
    save_graz(tmp_path, "001-2014/A01T.mat", [calibration, *runs[:2]])
    save_graz(tmp_path, "001-2014/A01E.mat", [calibration, *runs[2:]])
    trials = trials_in("bci2a", tmp_path)
    assert (trials.x.shape, trials.eog.shape) == ((16, 22, 1000), (16, 3, 1000))
    assert trials.classes == ("left_hand", "right_hand", "feet", "tongue")
    assert trials.channels == CHANNELS["2a"] and trials.channels[7:12:2] == ("C3", "Cz", "C4")
    # Unfiltered, in microvolts, in recorded order, and with the cue at sample 0.
    np.testing.assert_allclose(trials.x[:, 0, 0], np.outer([1, 2, 3, 4], [4e3, 3e3, 2e3, 1e3]).flat)
    assert list(trials.y) == [3, 2, 1, 0] * 4
    np.testing.assert_allclose(trials.x[0], runs[0]["X"][750:1750, :22].T, atol=1e-3)
    split = trials.table[["session", "official_test"]].drop_duplicates()
    assert split.values.tolist() == [["1", False], ["2", True]]


def test_2b_and_a_changed_file(tmp_path):
    save_2b(tmp_path)
    trials = trials_in("bci2b", tmp_path)
    assert (trials.x.shape, trials.channels) == ((10, 3, 1000), ("C3", "Cz", "C4"))
    impulses = 1000 * (trials.y + 1) * trials.table["session"].astype(int)
    np.testing.assert_allclose(trials.x[:, 0, 0], impulses)
    assert list(trials.table["session"][trials.table["official_test"]]) == ["4", "4", "5", "5"]
    save_2b(tmp_path, gain=2)
    np.testing.assert_allclose(trials_in("bci2b", tmp_path).x[:, 0, 0], 2 * impulses)


def test_a_set_by_name_has_its_own_interval(tmp_path):
    save_2b(tmp_path)
    assert trials_in("moabb", tmp_path, "data.name=BNCI2014_004").x.shape[-1] == 4.5 * 250


def test_weibo2014(tmp_path):
    save_weibo(tmp_path / "MNE-weibo-2014/subject_1.mat")
    trials = trials_in("weibo2014", tmp_path)
    assert (trials.x.shape, trials.sfreq, trials.notes) == ((6, 60, 800), 200, ())
    assert trials.channels[25:30:2] == ("C3", "Cz", "C4") and trials.eog.shape[1] == 2
    np.testing.assert_allclose(trials.x[:, 0, 0], 1000 * (trials.y + 1), rtol=0.01)


def test_physionet_loads_offline_and_leaves_mne_settings_alone(real_data, tmp_path, trials_of):
    link_physionet(real_data, tmp_path)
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


def test_a_file_cut_short_is_named_and_left(tmp_path):
    path = save_2b(tmp_path)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(UserError, match=r"B01T\.mat is damaged or cut short"):
        trials_in("bci2b", tmp_path)
    assert path.stat().st_size == 50_000


def test_a_physionet_file_cut_short_is_noted(real_data, tmp_path):
    link_physionet(real_data, tmp_path)
    (path,) = tmp_path.rglob("S001R08.edf")
    content = path.read_bytes()
    path.unlink()
    path.write_bytes(content[: len(content) // 2])
    trials = trials_in("physionet", tmp_path / "mne_data", "data.channels=C3")
    assert len(trials.y) < 90 and "S001R08.edf seems truncated" in trials.notes[0]


@pytest.fixture
def host(monkeypatch):
    """Stands in for every data host. Each request takes the next (status, body, stated length)."""
    answers = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body, length = answers.pop(0)
            self.send_response(status)
            self.send_header("Content-Length", str(length or len(body)))
            self.end_headers()
            self.wfile.write(body)

    server, get = HTTPServer(("127.0.0.1", 0), Handler), requests.get
    url = f"http://127.0.0.1:{server.server_port}/"
    monkeypatch.setattr(requests, "get", lambda _, **options: get(url, **options))
    threading.Thread(target=server.serve_forever, args=[0.01]).start()
    yield answers
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((200, b"MATLAB", 1000), r"Downloading https://\S+B01E.mat .* put a copy at .*B01E.mat"),
        ((503, b"", None), r"503.*\n.*Try again"),
        ((200, b"\n<!DOCTYPE html><p>Back soon", None), r"web page .*B01E.mat"),
        ((202, b"", None), r"or nothing .*B01E.mat"),
    ],
)
def test_a_failed_download_is_not_kept_and_the_next_succeeds(tmp_path, host, answer, message):
    whole = 200, save_2b(tmp_path / "server").read_bytes(), None
    host += [whole, answer, whole]
    (folder := tmp_path / "data").mkdir()
    with pytest.raises(UserError, match=message):
        trials_in("bci2b", folder)
    assert [path.name for path in folder.rglob("*") if path.is_file()] == ["B01T.mat"]
    assert len(trials_in("bci2b", folder).y) == 12


def test_weibo2014_recovers_from_a_web_page_and_from_interrupted_unpacking(
    tmp_path, host, monkeypatch
):
    save_weibo(tmp_path / "cl.mat")
    with ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(tmp_path / "cl.mat", "cl.mat")
    host += [(200, b"<html>Log in", None), (200, (tmp_path / "all.zip").read_bytes(), None)]
    with pytest.raises(UserError, match=r"web page .*data0\.zip"):
        trials_in("weibo2014", tmp_path)

    def interrupted(self, path):
        Path(path, "cl.mat").write_bytes(b"MATLAB")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ZipFile, "extractall", interrupted)
        trials_in("weibo2014", tmp_path)
    assert len(trials_in("weibo2014", tmp_path).y) == 6
