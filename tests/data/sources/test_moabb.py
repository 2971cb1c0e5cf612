"""These tests run MOABB's real loaders, on real files and on small ones in the same layouts."""

import errno
import logging
import os
import re
import socket
import struct
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib import import_module
from inspect import signature
from io import BytesIO
from itertools import product
from pathlib import Path
from zipfile import ZipFile

import mne
import numpy as np
import pandas as pd
import pytest
import requests
from scipy.io import savemat

from mi_lightning.config.compose import as_yaml, compose, with_settings
from mi_lightning.data.load import load
from mi_lightning.data.protocols.folds import make_folds
from mi_lightning.data.sources.competition_mat import CHANNELS
from mi_lightning.data.sources.moabb_file_log import log_file_access
from mi_lightning.errors import UserError


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Any name but loopback fails to resolve, and the home folder is an empty one."""
    resolve = socket.getaddrinfo

    def loopback_only(host, *rest, **options):
        if host != "127.0.0.1":
            raise socket.gaierror("offline")
        return resolve(host, *rest, **options)

    def get_from_loopback(url, get=requests.get, **options):
        if not url.startswith("http://127.0.0.1:"):
            raise requests.ConnectionError("offline")
        return get(url, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    monkeypatch.setattr(requests, "get", get_from_loopback)  # what MOABB downloads with
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path / "home"))
    (tmp_path / "home" / ".mne").mkdir(parents=True)


def trials_in(preset, path, *overrides):
    """Load subject 1 of a data preset from the MNE data folder `path`."""
    return load(
        compose([f"data={preset}", f"data.path={path}", "data.subjects=1", *overrides]).data
    )


def graz_run(n_channels, classes, cue_seconds, gain=1):
    """Return a run in the Graz MAT layout. Each cue has an impulse of 1000 times its label."""
    x = np.random.default_rng(gain).normal(0, 10, (2000 * len(classes) + 500, n_channels))
    starts, labels = 250 + 2000 * np.arange(len(classes)), np.arange(len(classes), 0, -1)
    x[starts + 250 * cue_seconds] = 1000 * labels[:, None] * gain
    names = np.array(classes, object)
    about = {"fs": 250, "classes": names, "artifacts": 0 * labels, "gender": "f", "age": 22}
    return {"X": x, "trial": starts + 1, "y": labels} | about


def save_graz(folder, url, runs):
    """Save runs where MOABB would keep its download of `url`, and return the path."""
    from moabb.datasets.bnci.base import BNCI_URL
    from moabb.datasets.download import _normalize_destination

    path = _normalize_destination(BNCI_URL + url, folder / "MNE-bnci-data")
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, {"data": np.array(runs, object)})
    return path


def save_2b(folder, gain=1):
    """Save subject 1 of BCI IV 2b, with impulses that grow with the session's number."""
    runs = [graz_run(6, ["left hand", "right hand"], 3, gain * n) for n in range(1, 6)]
    save_graz(folder, "004-2014/B01E.mat", runs[3:])
    return save_graz(folder, "004-2014/B01T.mat", runs[:3])


def save_weibo(path):
    """Save a Weibo2014 subject with one trial of each class, and an impulse at each cue."""
    x = np.random.default_rng(0).normal(0, 10, (64, 1600, 7))
    x[:, 600] = 1000 * np.arange(1, 8)
    path.parent.mkdir(exist_ok=True)
    savemat(path, {"data": x, "label": np.arange(1, 8)})


def link_physionet(real_data, folder):
    """Link the real PhysioNet files of subject 1 into `folder`."""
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
        ("data.events={left_hand:2}", "marker of left_hand is 1"),
        ("data.tmin=0", "could not load subject 1.*\n.*Check your network"),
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


def test_the_rest_that_moabb_misses_is_noted(real_data, tmp_path):
    link_physionet(real_data, tmp_path)
    trials = trials_in("physionet", tmp_path / "mne_data", "data.events={rest:1,left_hand:2}")
    assert (trials.table["label"] == "rest").sum() == 6 * (15 - 1)
    assert any("first rest" in note for note in trials.notes)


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
        ((200, b"MATLAB", 1000), r"Downloading .* put a copy in \S+004-2014,"),
        ((503, b"", None), r"503.*\nDownloading http://127.0.0.1.*try again"),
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


@pytest.mark.parametrize("content", [b"", b"<html>My notes"])
def test_a_file_that_this_call_did_not_download_is_never_removed(tmp_path, content):
    path = save_2b(tmp_path)
    path.write_bytes(content)
    with pytest.raises(UserError, match=r"B01T\.mat is a web page or empty.*delete it"):
        trials_in("bci2b", tmp_path)
    assert path.read_bytes() == content


def test_a_file_that_the_loader_only_moved_is_not_taken_for_a_download(tmp_path):
    (mine := tmp_path / "mine").touch()
    with log_file_access([tmp_path]) as log:
        (tmp_path / "draft").touch()
        (tmp_path / "draft").rename(tmp_path / "download")
        mine.write_text("changed")
        mine.rename(tmp_path / "moved")
    (tmp_path / "later").touch()
    assert log.created == {tmp_path / "download"}


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (ModuleNotFoundError("No module named 'reader'"), "'reader'\nIts loader needs a package"),
        (OSError(errno.ENOSPC, "No space left on device"), "no room left"),
        (PermissionError(errno.EACCES, "Permission denied"), "Change the permissions"),
    ],
)
def test_a_sound_file_is_not_blamed_for_another_failure(tmp_path, monkeypatch, error, cause):
    save_2b(tmp_path)

    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(import_module("moabb.datasets.bnci.base"), "_convert_run", fail)
    with pytest.raises(UserError, match=cause) as raised:
        trials_in("bci2b", tmp_path)
    assert "damaged" not in str(raised.value)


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


def named(name, path, *overrides):
    """Load subject 1 of the data set that has this name in MOABB."""
    return trials_in("moabb", path, f"data.name={name}", *overrides)


def where_moabb_keeps(folder, sign, url):
    """Return the path at which MOABB would keep its download of `url`, and create its folder."""
    from moabb.datasets.download import _normalize_destination

    path = _normalize_destination(url, folder / f"MNE-{sign}-data")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, 10, shape)


def save_gdf(path, names, x, codes, sfreq=16):
    """GDF 1.25 with no unit, and a marker every 4 s from the first."""
    n = len(names)
    head = b"GDF 1.25" + b"X X".ljust(160) + b"2008010112000000" + struct.pack("<q", 256 * (n + 1))
    head += bytes(44) + struct.pack("<qIII", x.shape[1], 1, sfreq, n)
    head += b"".join(name.encode().ljust(16) for name in names) + b" " * 88 * n
    head += struct.pack(f"<{2 * n}d{2 * n}q", *([-9999] * n + [9999] * n) * 2)
    head += b" " * 80 * n + struct.pack(f"<{2 * n}I", *[1] * n, *[3] * n) + bytes(32 * n)
    starts = [1 + sfreq * (1 + 4 * i) for i in range(len(codes))]
    events = struct.pack(f"<I{len(codes)}I{len(codes)}H", len(codes), *starts, *codes)
    events = b"\1" + sfreq.to_bytes(3, "little") + events
    path.write_bytes(head + x.T.round().astype("<i2").tobytes() + events)


def test_ofner2017_is_imagery_unless_asked(tmp_path):
    from moabb.datasets.upper_limb import UPPER_LIMB_URL

    for (task, impulse), run in product([("imagination", 100), ("execution", 900)], range(1, 11)):
        x = noise(96, 160, seed=impulse + run)
        x[:, [16, 80]] = impulse
        names = [*(f"eeg-{i}" for i in range(61)), "eog-l", "eog-m", "eog-r", *map(str, range(32))]
        url = f"{UPPER_LIMB_URL}motor{task}_subject1_run{run}.gdf"
        save_gdf(where_moabb_keeps(tmp_path, "upperlimb", url), names, x, [1536, 1542])
    trials = named("Ofner2017", tmp_path, "preprocess=none")
    np.testing.assert_allclose(trials.x[:, 0, 0], [100] * 20)
    assert set(trials.table["session"]) == {"1"} and trials.notes == ()
    pooled = named("Ofner2017", tmp_path, "data.executed=true")
    np.testing.assert_allclose(pooled.x[:, 0, 0], [900] * 20 + [100] * 20)
    assert "executed movements are pooled" in pooled.notes[0]
    executed = named("Ofner2017", tmp_path, "data.executed=true", "data.imagined=false")
    assert executed.notes == ("Ofner2017: these movements were executed, not imagined.",)


def test_bnci2015_004_has_its_own_tasks_and_starts_at_the_cue(tmp_path):
    run = graz_run(30, ["WORD", "SUB", "NAV", "HAND", "FEET"], 3)
    run["X"] = np.vstack([run["X"], noise(500, 30)])
    save_graz(tmp_path, "004-2015/A.mat", [run, run | {"X": 2 * run["X"]}])
    trials = named("BNCI2015_004", tmp_path)
    assert trials.x.shape == (10, 30, 7 * 250)
    assert dict(zip(trials.table["label"][:5], trials.x[:5, 0, 0], strict=True)) == pytest.approx(
        {"word_ass": 1e3, "subtraction": 2e3, "navigation": 3e3, "right_hand": 4e3, "feet": 5e3}
    )


def official_parts(trials):
    """Return the training and test indices of `protocol.split=official`."""
    config = compose(["protocol=within_session", "protocol.split=official"])
    (fold,) = make_folds(config, trials.table)
    return list(fold.train), list(fold.test)


def test_bnci2014_002_has_its_official_split(tmp_path):
    runs = [graz_run(15, ["right hand", "feet"], 3, n) for n in range(1, 6)]
    save_graz(tmp_path, "002-2014/S01T.mat", runs[:3])
    save_graz(tmp_path, "002-2014/S01E.mat", runs[3:])
    trials = named("BNCI2014_002", tmp_path)
    assert official_parts(trials) == ([0, 1, 2, 3, 4, 5], [6, 7, 8, 9])
    assert "The names are MOABB's guess" in trials.notes[0]
    np.testing.assert_allclose(trials.x[6:, 0, 0], [8e3, 4e3, 10e3, 5e3])
    with pytest.raises(UserError, match=r"protocol\.split=official"):
        make_folds(compose(["protocol=cross_session"]), trials.table)


def save_schirrmeister(folder, part, labels):
    info = mne.create_info(["C3", "Cz", "C4"], 100, "eeg")
    raw = mne.io.RawArray(noise(3, 500 * len(labels), seed=len(labels)) * 1e-6, info, verbose=False)
    raw.set_annotations(mne.Annotations(5 * np.arange(len(labels)), 4, labels))
    path = folder / "MNE-schirrmeister2017-data" / part / "1.edf"
    path.parent.mkdir(parents=True)
    raw.export(path, verbose="ERROR")
    return path


def test_schirrmeister2017_has_its_official_split_and_says_what_it_is(tmp_path):
    path = save_schirrmeister(tmp_path, "train", ["feet", "rest"] * 2)
    save_schirrmeister(tmp_path, "test", ["rest", "feet"])
    trials = named("Schirrmeister2017", tmp_path)
    assert official_parts(trials) == ([0, 1, 2, 3], [4, 5])
    assert trials.notes == ("Schirrmeister2017: these movements were executed, not imagined.",)
    path.write_bytes(path.read_bytes()[:-3000])
    assert f"{path} seems truncated" in str(named("Schirrmeister2017", tmp_path).notes)


def test_an_official_split_inside_each_session_leaves_cross_session_its_last():
    rows = product("1", "12", [False, True], "ab")
    table = pd.DataFrame(rows, columns=["subject", "session", "official_test", "label"])
    (fold,) = make_folds(compose(["protocol=cross_session"]), table)
    assert list(fold.test) == [4, 5, 6, 7]
    official = ["protocol=within_session", "protocol.split=official"]
    assert [list(fold.test) for fold in make_folds(compose(official), table)] == [[2, 3], [6, 7]]
    with pytest.raises(UserError, match="session 1 is not split into official"):
        make_folds(compose(official), table.assign(official_test=table["session"] == "2"))
    with pytest.raises(UserError, match="no n_splits or test_fraction"):
        compose([*official, "protocol.n_splits=5"])


def test_shin2017_is_downloaded_only_once_the_user_accepts(tmp_path, host):
    names = np.array(
        [*mne.channels.make_standard_montage("biosemi32").ch_names[:30], "V", "H"], "O"
    )
    marks = {"time": np.array([501, 10001]), "event": {"desc": np.array([16, 32])}}
    contents = {
        "cnt": [{"x": noise(4000, 32, seed=i), "clab": names} for i in range(6)],
        "mrk": [marks] * 6,
    }
    with ZipFile(archive := BytesIO(), "w") as zipped:
        for key, sessions in contents.items():
            savemat(file := BytesIO(), {key: np.array(sessions, object)})
            zipped.writestr(f"subject 01/with occular artifact/{key}.mat", file.getvalue())
    host.append((200, archive.getvalue(), None))
    for overrides in [], ["data.accept=false"], ["data.accept=no"]:
        with pytest.raises(UserError, match=r"add data\.accept=true|write true or false"):
            named("Shin2017A", tmp_path, *overrides)
    assert len(host) == 1
    trials = named("Shin2017A", tmp_path, "data.accept=true")
    assert list(trials.table["session"]) == list("112233")
    np.testing.assert_allclose(trials.x[2, 0], contents["cnt"][2]["x"][100:2100, 0], atol=1e-4)
    assert named("Shin2017B", tmp_path).classes == ("rest", "subtraction")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("Shin2017A data.acept=true", r"Unknown key 'data\.acept'.*Did you mean 'accept'"),
        ("BNCI2014_004 data.accept=true", r"Unknown key 'data\.accept' for BNCI2014_004"),
        ("Yang2025 data.paradigm_type=4C", "must be '2C' or '3C'"),
        ("BNCI2014_004 data.sessions=1", "numbers this set's sessions differently"),
        ("Beetl2021_A data.phase=leaderboard", "has no test labels"),
        ("Ofner2017 data.imagined=false", "no recording with these settings"),
        ("Zhou2020 data.subjects=[1,2,13]", r"subjects=\[1,2\]' or 'data\.subjects=\[13\]"),
    ],
)
def test_arguments_are_checked_before_any_download(overrides, message, tmp_path):
    name, override = overrides.split()
    with pytest.raises(UserError, match=message):
        load(compose(["data=moabb", f"data.name={name}", f"data.path={tmp_path}", override]).data)


def test_arguments_are_stored_and_a_misspelt_key_of_ours_needs_no_moabb():
    config = compose(["data=moabb", "data.name=Shin2017A", "data.accept=true"])
    assert with_settings(config, {}).data.arguments == {"accept": True}
    assert "accept" not in as_yaml(compose(["data=moabb", "data.name=Shin2017A"]))
    with pytest.raises(UserError, match=r"Unknown key 'data\.subject'.*Did you mean 'subjects'"):
        compose(["data=bci2a", "data.subject=1"])


def test_the_corrections_name_sets_and_arguments_that_moabb_has():
    from moabb.datasets.utils import dataset_list

    from mi_lightning.data.sources.moabb_quirks import DATASET_INFO

    takes = {kind.__name__: set(signature(kind).parameters) for kind in dataset_list}
    for name, quirks in DATASET_INFO.items():
        assert {
            *quirks.defaults,
            *quirks.refused,
            *(key for key, _ in quirks.argument_notes),
        } <= takes[name]
        keys = takes[name] - {"subjects", "kwargs"}
        config = compose(["data=moabb", f"data.name={name}", *(f"data.{key}=1" for key in keys)])
        assert set(config.data.arguments) == keys


def save_zhou2020(folder, session):
    """The impulse at each cue is 1000 times the session's number."""
    x = noise(1200, 45, seed=session)
    x[[100, 650]] = 1000 * session
    path = folder / "MNE-zhou2020-data" / "S01" / f"session_{session}" / "run.npz"
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, signal=x, MarkOnSignal=[[100, 769], [650, 770]], SampleRate=[100])
    return path


@pytest.mark.parametrize("kept", [0, 1000])
def test_a_damaged_file_is_named_and_its_repair_is_seen(tmp_path, kept, monkeypatch):
    path = [save_zhou2020(tmp_path, session) for session in (1, 2, 3)][1]
    path.write_bytes(path.read_bytes()[:kept])
    import_module("moabb.datasets")  # a logging config disables the loggers that exist by then
    monkeypatch.setattr(logging.getLogger("moabb.datasets.zhou2020"), "disabled", True)
    state = "damaged" if kept else "a web page or empty"
    with pytest.raises(UserError, match=f"{re.escape(str(path))} is {state}.*set's archive"):
        named("Zhou2020", tmp_path)
    assert path.exists()
    save_zhou2020(tmp_path, 2)
    np.testing.assert_allclose(named("Zhou2020", tmp_path).x[::2, 0, 0], [1000, 2000, 3000])


def test_sessions_keep_their_numbers_and_a_file_that_comes_back_is_read(tmp_path):
    path = [save_zhou2020(tmp_path, session) for session in (1, 2, 3)][1]
    path.unlink()
    trials = named("Zhou2020", tmp_path)
    assert list(trials.table["session"]) == list("1133")
    assert re.search("2 of the data set's 7 sessions.*may be too low", trials.notes[0])
    written = Path(trials.x.filename).stat().st_mtime_ns
    assert Path(named("Zhou2020", tmp_path).x.filename).stat().st_mtime_ns == written
    save_zhou2020(tmp_path, 2)
    assert list(named("Zhou2020", tmp_path).table["session"]) == list("112233")


def save_jeong2020(folder, session, task):
    from pybv import write_brainvision

    write_brainvision(
        data=noise(2, 1000, seed=session * len(task)) * 1e-6,
        sfreq=100,
        ch_names=["C3", "C4"],
        fname_base=f"session{session}_sub1_{task}_MI",
        folder_out=folder / "MNE-jeong2020-data" / "sub1",
        events=np.array([[100, 91 if task == "twist" else 11]]),
    )


def test_a_missing_file_is_noted_and_runs_keep_their_numbers(tmp_path):
    save_jeong2020(tmp_path, 1, "reaching")
    save_jeong2020(tmp_path, 3, "twist")
    trials = named("Jeong2020", tmp_path)
    assert trials.table[["session", "run"]].values.tolist() == [["1", "1"], ["3", "3"]]
    assert "Missing: sub1 session2 reaching" in str(trials.notes)
    save_jeong2020(tmp_path, 2, "reaching")
    assert list(named("Jeong2020", tmp_path).table["session"]) == list("123")
    notes = named("Jeong2020", tmp_path, "data.events={reach:reach_forward}").notes
    assert "subject 1, session 3: this session is left out" in notes[-1]


def test_chang2025_never_gives_execution_for_imagery_nor_skips_a_subject(tmp_path):
    raw = mne.io.RawArray(noise(2, 1000) * 1e-6, mne.create_info(["C3", "C4"], 100, "eeg"))
    raw.set_annotations(mne.Annotations([1, 5], 0, ["1", "2"]))
    (folder := tmp_path / "MNE-chang2025-data" / "S201").mkdir(parents=True)
    raw.export(folder / "S201_ME1.set")
    with pytest.raises(UserError, match=r"subject 1 of Chang2025\. This subject has no recording"):
        named("Chang2025", tmp_path)
    executed = named("Chang2025", tmp_path, "data.paradigm_type=ME")
    assert len(executed.y) == 2 and "executed, not imagined" in executed.notes[0]
    (folder / "S201_MI1.set").write_bytes(b"MATLAB")
    with pytest.raises(UserError, match=r"S201_MI1\.set is damaged"):
        named("Chang2025", tmp_path)


def test_the_cache_follows_the_default_folder(tmp_path, monkeypatch):
    for gain in 1, 2:
        save_2b(tmp_path / str(gain), gain)
        monkeypatch.setenv("MNE_DATA", str(tmp_path / str(gain)))
        trials = load(compose(["data=bci2b", "data.subjects=1"]).data)
        assert trials.x[0, 0, 0] == pytest.approx(2000 * gain)


def test_files_from_the_nemar_mirror_are_used(tmp_path):
    store = tmp_path / "NEMAR" / "nm000135" / "sourcedata"
    store.parent.mkdir(parents=True)
    save_2b(tmp_path / "elsewhere").parent.rename(store)
    assert len(trials_in("bci2b", tmp_path).y) == 10
    (store := tmp_path / "NEMAR" / "nm000146").mkdir()
    save_weibo(store / "sourcedata" / "subject_1.mat")
    assert len(trials_in("weibo2014", tmp_path).y) == 6


def test_beetl_test_trials_of_two_classes_are_not_given_to_one(tmp_path):
    folder = tmp_path / "MNE-Beetl2021-B-data"
    for name, values in {
        "training/training_s4X": noise(4, 32, 800),
        "training/training_s4y": np.arange(4),
        "testing/testing_s4X": noise(3, 32, 800, seed=1),
    }.items():
        (path := folder / "finalMI" / "S4" / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(path, values)
    np.savetxt(folder / "final_MI_label.txt", [0, 1, 2] * 5, "%d")
    chosen = ["data=moabb", "data.name=Beetl2021_B", f"data.path={tmp_path}", "data.subjects=4"]
    trials = load(compose(chosen).data)
    assert list(trials.table["label"][4:]) == ["left_hand", "right_hand"]
    assert "feet_or_rest" in trials.notes[0]
    trials = load(compose([*chosen, "data.events={l:0,r:1,other:[feet,rest,feet_or_rest]}"]).data)
    assert (list(trials.y), trials.notes) == ([0, 1, 2, 2, 0, 1, 2], ())
    assert official_parts(trials) == ([0, 1, 2, 3], [4, 5, 6])
    assert "padding or another trial" in str(load(compose([*chosen, "data.tmin=-1"]).data).notes)


def test_bnci2003_004_counts_tenths_of_a_microvolt(tmp_path):
    counts = (10 * noise(1000, 118)).astype(np.int16)
    marks = {"pos": [100, 500], "y": [1.0, 2.0], "className": np.array(["right", "foot"], object)}
    savemat(file := BytesIO(), {"cnt": counts, "mrk": marks, "nfo": {"fs": 100}})
    url = "https://www.bbci.de/competition/download/competition_iii/berlin/100Hz/"
    with ZipFile(where_moabb_keeps(tmp_path, "bnci", f"{url}data_set_IVa_aa_mat.zip"), "w") as out:
        out.writestr("aa.mat", file.getvalue())
    np.testing.assert_allclose(named("BNCI2003_004", tmp_path).x[0], counts[100:450].T / 10, 1e-5)


def test_nguyen2017_keeps_the_windows_of_a_trial_together(tmp_path):
    cells = np.empty((3, 2), object)
    for seed, index in enumerate(np.ndindex(3, 2)):
        cells[index] = noise(64, 1280, seed=seed)
    (folder := tmp_path / "MNE-nguyen2017v-data" / "Vowels").mkdir(parents=True)
    savemat(folder / "sub-01.mat", {"eeg_data_wrt_task_rep_no_eog_256Hz_last_beep": cells})
    assert list(named("Nguyen2017_V", tmp_path).table["group"]) == list(np.arange(6).repeat(3))


def save_brainvision(folder, name, channels, marker):
    """Channel n holds noise around 100 times n microvolts."""
    from pybv import write_brainvision

    signal = noise(len(channels), 1000) + 100 * np.arange(len(channels))[:, None]
    write_brainvision(
        data=signal * 1e-6,
        sfreq=100,
        ch_names=channels,
        fname_base=name,
        folder_out=folder,
        events=np.array([[100, marker]]),
    )


def test_jeong2020_gives_no_muscle_or_eye_channel_as_eeg(tmp_path):
    folder = tmp_path / "MNE-jeong2020-data" / "sub1"
    for condition in ("MI", "realMove"):
        channels = ["C3", "hEOG_L", "EMG_1", "C4", "EMG_ref"]
        save_brainvision(folder, f"session1_sub1_reaching_{condition}", channels, 11)
    trials = named("Jeong2020", tmp_path)
    assert trials.channels == ("C3", "C4")
    np.testing.assert_allclose(trials.x[0].mean(1), [0, 300], atol=2)
    np.testing.assert_allclose(trials.eog[0].mean(1), [100], atol=2)
    assert "MOABB marks the channels hEOG_L, EMG_1, EMG_ref as EEG" in str(trials.notes)
    assert "executed" not in str(trials.notes)
    assert "executed" in named("Jeong2020", tmp_path, "data.condition=realMove").notes[0]


def test_liu2025_gives_no_heart_channel_as_eeg_and_says_when_it_stimulates(tmp_path):
    for session in ("pre", "mises"):
        folder = tmp_path / "MNE-liu2025-data" / "sub-01" / f"ses-{session}" / "eeg"
        save_brainvision(folder, "run", ["Cz", "CPz", "LOU", "ECG", "HEOR", "VEOU"], 3)
    trials = named("Liu2025", tmp_path)
    assert (trials.channels, trials.eog.shape[1]) == (("Cz", "CPz", "LOU"), 2)
    assert "stimulation" not in str(trials.notes)
    assert "electrical stimulation" in named("Liu2025", tmp_path, "data.sessions=mises").notes[0]


def test_zuo2025_says_that_its_sides_may_be_swapped(tmp_path):
    (folder := tmp_path / "MNE-zuo2025-data").mkdir()
    for session in range(1, 6):
        signal = noise(33, 2200, seed=session)
        signal[-1] = 5 * (np.arange(2200) == 100)
        savemat(folder / f"sub-01_ses-0{session}_task-MI.mat", {"EEG": signal})
    assert "left and right may be swapped" in named("Zuo2025", tmp_path).notes[0]


@pytest.fixture
def bare_machine(monkeypatch):
    """It has neither optional reader, and no program that unpacks RAR."""
    import_module("moabb.datasets")
    for package in ("BCI2kReader", "curryreader"):
        monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.setenv("PATH", "")


@pytest.mark.usefixtures("bare_machine")
@pytest.mark.parametrize(
    ("name", "needs"),
    [
        ("Tavakolan2017", "pip install BCI2kReader$"),
        ("Zhang2017", "pip install BCI2kReader\n.*unrar"),
        ("Wu2020", "pip install curryreader$"),
        ("Rozado2015", "downloaded.\nIts RAR archives need"),
    ],
)
def test_what_a_loader_needs_is_said_before_the_download(tmp_path, host, name, needs):
    host.append((200, b"an archive", None))
    with pytest.raises(UserError, match=needs):
        named(name, tmp_path)
    assert len(host) == 1


@pytest.mark.usefixtures("bare_machine")
def test_only_subjects_who_are_still_packed_need_an_unpacker(tmp_path):
    path = tmp_path / "MNE-rozado2015-data" / "extracted" / "1" / "exp1" / "experiment.xdf"
    path.parent.mkdir(parents=True)
    path.write_bytes(b"cut short")
    with pytest.raises(UserError, match=r"experiment\.xdf is damaged"):
        named("Rozado2015", tmp_path)
    with pytest.raises(UserError, match="RAR archives need"):
        named("Rozado2015", tmp_path, "data.subjects=[1,16]")


def test_beetl_says_when_a_missing_file_shifts_its_test_labels(tmp_path):
    base = tmp_path / "MNE-Beetl2021-A-data"
    for race in (1, *range(6, 16)):
        folder = base / "finalMI" / "S1" / ("training" if race == 1 else "testing")
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"race{race}_padsData.npy", 1e-6 * noise(1, 63, 2000, seed=race))
        np.save(folder / f"race{race}_padsLabel.npy", [1])
    np.savetxt(base / "final_MI_label.txt", [0, 1] * 5, "%d")
    assert "is missing" not in str(named("Beetl2021_A", tmp_path).notes)
    (folder / "race7_padsData.npy").unlink()
    notes = named("Beetl2021_A", tmp_path).notes
    (note,) = [note for note in notes if "is missing" in note]
    assert "race7_padsData.npy" in note and "may be wrong" in note
