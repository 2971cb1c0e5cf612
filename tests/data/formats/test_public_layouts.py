"""Layouts of public sets and devices, built afresh from MOABB's loaders and users' descriptions."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from tests.data.formats.test_arrays import HALVES, by_class, cells, one_hot, run, save_npy, structs

RATE = "data.sfreq=100"


def liu(folder, s):
    marker = np.zeros((12, 1, 200))
    marker[:, 0, 0] = s.codes
    savemat(
        folder / "sub-01_eeg.mat", {"eeg": {"rawdata": np.hstack([s.x, marker]), "label": s.codes}}
    )
    return [RATE]


def zhou(folder, s):
    np.savez(
        folder / "a.npz", signal=s.signal.T, MarkOnSignal=np.c_[s.onsets, s.codes], SampleRate=[100]
    )


def berlin_runs(s):
    cnt = [{"x": run(s, h)[0].T, "fs": 100, "clab": cells(s.names)} for h in (0, 1)]
    mrk = [
        {
            "time": 10 * (run(s, h)[1] - 1),
            "y": one_hot(run(s, h)[2]).T,
            "className": cells(["left", "right"]),
            "event": {"desc": run(s, h)[2]},
        }
        for h in (0, 1)
    ]
    return cells(cnt), cells(mrk)


def shin(folder, s):
    for name, value in zip(("cnt", "mrk"), berlin_runs(s), strict=True):
        savemat(folder / f"{name}.mat", {name: value})
    savemat(folder / "mnt.mat", {"mnt": {"pos_3d": np.ones((3, 5)), "clab": cells(s.names)}})


def brandl(folder, s):
    savemat(folder / "pp1.mat", dict(zip(("cnt_orig", "mrk_orig"), berlin_runs(s), strict=True)))


def zuo(folder, s):
    savemat(folder / "a.mat", {"EEG": np.vstack([s.signal, s.pulses])})
    return [RATE]


def beetl(folder, s):
    for number, half in enumerate(HALVES, 1):
        save_npy(
            folder,
            **{f"race{number}_padsData": s.x[half], f"race{number}_padsLabel": s.codes[half]},
        )
    return [RATE]


def nguyen(folder, s):
    grid = np.empty((2, 6), object)
    grid[0], grid[1] = cells(by_class(s, 1)), cells(by_class(s, 2))
    savemat(folder / "a.mat", {"eeg_data_wrt_task": grid})
    return [RATE, "data.axes=[label,trial,channel,time]"]


def forenzo(folder, s):
    event = structs(latency=s.onsets + 1, duration=[200] * 12, type=s.codes)
    eeg = {"data": s.signal, "times": 10 * np.arange(3800), "fs": 100, "event": event}
    savemat(folder / "a.mat", {"eeg": eeg | {"channellabels": cells(s.names)}})


def riken(folder, s):
    info = {"S_rate": 100, "class": cells(["LH", "RH"]), "amplifier": "g.tec"}
    savemat(
        folder / "SubA_5chan_2LR.mat",
        {"EEGDATA": s.x.transpose(1, 2, 0), "LABELS": s.codes, "Info": info},
    )


def berlin_text(folder, s):
    np.savetxt(folder / "aa_cnt.txt", s.signal.T, "%.2f", "\t")
    np.savetxt(folder / "aa_mrk.txt", np.c_[s.onsets, s.codes], "%e", "\t")
    (folder / "aa_nfo.txt").write_text("fs: 100\nclab: " + ", ".join(s.names))
    return [RATE]


def kaggle_2a(folder, s):
    frame = pd.DataFrame(
        np.hstack(list(s.long)).T, columns=[f"EEG-{n}" for n in ("Fz", 0, 1, "C3", 2)]
    )
    about = {
        "patient": 1,
        "time": np.tile(np.arange(-50, 220) / 100, 12),
        "label": s.codes.repeat(270),
        "epoch": (8 + 2 * np.arange(12)).repeat(270),
    }
    frame.assign(**about).to_csv(folder / "all.csv", index=False)


def mind_monitor(folder, s):
    stamps = pd.to_datetime(1.7e9 + np.arange(3800) / 100, unit="s").round("ms")
    frame = pd.DataFrame(s.signal.T, columns=[f"RAW_{name}" for name in s.names])
    frame = frame.assign(TimeStamp=stamps, Delta_TP9=s.signal[0] / 20, HSI_TP9=1, Elements="")
    texts = {"TimeStamp": stamps[s.onsets], "Elements": [f"/Marker/{code}" for code in s.codes]}
    events = pd.DataFrame(texts, s.onsets - 0.5)
    pd.concat([frame, events]).sort_index().to_csv(folder / "mindMonitor.csv", index=False)


LAYOUTS = [
    liu,
    zhou,
    shin,
    brandl,
    zuo,
    beetl,
    nguyen,
    forenzo,
    riken,
    berlin_text,
    kaggle_2a,
    mind_monitor,
]


@pytest.mark.parametrize("write", LAYOUTS)
def test_it_gives_the_session_s_trials(write, lab, tmp_path, check):
    check(*write(tmp_path, lab) or ())
