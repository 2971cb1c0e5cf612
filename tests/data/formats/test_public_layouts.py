"""Layouts of public sets and devices, each built afresh from the description that it credits."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from mi_lightning.errors import UserError
from tests.data.formats.writers import HALVES, by_class, cells, one_hot, run, save_npy, structs

RATE = "data.sfreq=100"


def liu(folder, s):
    """MOABB's Liu2024: the marker is a last channel of every trial."""
    marker = np.zeros((12, 1, 200))
    marker[:, 0, 0] = s.codes
    savemat(
        folder / "sub-01_eeg.mat", {"eeg": {"rawdata": np.hstack([s.x, marker]), "label": s.codes}}
    )
    return [RATE]


def zhou(folder, s):
    """MOABB's Zhou2020."""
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
    """MOABB's Shin2017A: cells of runs, with the markers in another file."""
    for name, value in zip(("cnt", "mrk"), berlin_runs(s), strict=True):
        savemat(folder / f"{name}.mat", {name: value})
    savemat(folder / "mnt.mat", {"mnt": {"pos_3d": np.ones((3, 5)), "clab": cells(s.names)}})


def brandl(folder, s):
    """MOABB's Brandl2020."""
    savemat(folder / "pp1.mat", dict(zip(("cnt_orig", "mrk_orig"), berlin_runs(s), strict=True)))


def zuo(folder, s):
    """MOABB's Zuo2025: the last row holds the events."""
    savemat(folder / "a.mat", {"EEG": np.vstack([s.signal, s.pulses])})
    return [RATE]


def beetl(folder, s):
    """MOABB's Beetl2021_A."""
    for number, half in enumerate(HALVES, 1):
        save_npy(
            folder,
            **{f"race{number}_padsData": s.x[half], f"race{number}_padsLabel": s.codes[half]},
        )
    return [RATE]


def nguyen(folder, s):
    """MOABB's Nguyen2017_V: a grid of cells, class by trial."""
    grid = np.empty((2, 6), object)
    grid[0], grid[1] = cells(by_class(s, 1)), cells(by_class(s, 2))
    savemat(folder / "a.mat", {"eeg_data_wrt_task": grid})
    return [RATE, "data.axes=[label,trial,channel,time]"]


def forenzo(folder, s):
    """MOABB's Forenzo2023."""
    event = structs(latency=s.onsets + 1, duration=[200] * 12, type=s.codes)
    eeg = {"data": s.signal, "times": 10 * np.arange(3800), "fs": 100, "event": event}
    savemat(folder / "a.mat", {"eeg": eeg | {"channellabels": cells(s.names)}})


def riken(folder, s):
    """RIKEN's sets (bsp.brain.riken.jp/~qibin), as their users' MATLAB scripts read them."""
    info = {"S_rate": 100, "class": cells(["LH", "RH"]), "amplifier": "g.tec"}
    savemat(
        folder / "SubA_5chan_2LR.mat",
        {"EEGDATA": s.x.transpose(1, 2, 0), "LABELS": s.codes, "Info": info},
    )


def berlin_text(folder, s):
    """BCI Competition III, set IVa, as text (bbci.de/competition/iii)."""
    np.savetxt(folder / "aa_cnt.txt", s.signal.T, "%.2f", "\t")
    np.savetxt(folder / "aa_mrk.txt", np.c_[s.onsets, s.codes], "%e", "\t")
    (folder / "aa_nfo.txt").write_text("fs: 100\nclab: " + ", ".join(s.names))
    return [RATE]


def flat_2a(folder, s):
    """The CSV copy of 2a that many notebooks on GitHub read."""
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
    """Muse's Mind Monitor app, by its users' READMEs: a marker has a row of its own."""
    stamps = pd.to_datetime(1.7e9 + np.arange(3800) / 100, unit="s").round("ms")
    frame = pd.DataFrame(s.signal.T, columns=[f"RAW_{name}" for name in s.names])
    frame = frame.assign(TimeStamp=stamps, Delta_TP9=s.signal[0] / 20, HSI_TP9=1, Elements="")
    texts = {"TimeStamp": stamps[s.onsets], "Elements": [f"/Marker/{code}" for code in s.codes]}
    events = pd.DataFrame(texts, s.onsets - 0.5)
    pd.concat([frame, events]).sort_index().to_csv(folder / "mindMonitor.csv", index=False)


def graz_2003(folder, s):
    """BCI Competition II, set III: the test labels were published later, in a file of their own."""
    held = {"x_train": s.x[:6].T, "y_train": s.codes[:6], "x_test": s.x[6:].T}
    savemat(folder / "dataset_BCIcomp1.mat", held)
    savemat(folder / "labels_data_set_iii.mat", {"y_test": s.codes[6:]})
    return [RATE]


def berlin_2005(folder, s):
    """BCI Competition III, set IVa: the test cues are NaN, and another file has every label."""
    hidden = np.where(np.arange(12) < 8, s.codes, np.nan)
    held = {"cnt": s.signal.T, "mrk": {"pos": s.onsets + 1, "y": hidden}, "nfo": {"fs": 100}}
    savemat(folder / "data_set_IVa_aa.mat", held)
    savemat(folder / "true_labels_aa.mat", {"true_y": s.codes, "test_idx": np.arange(9, 13)})
    savemat(folder / "true_labels_al.mat", {"true_y": 3 - s.codes, "test_idx": np.arange(9, 13)})


def idiap(folder, s):
    """BCI Competition III, set V, as text (github.com/alexgmcm/dmeproject lists its files)."""
    np.savetxt(folder / "train_subject1_raw01.asc", np.c_[s.signal.T, s.blocks], "%.7e")
    return [RATE]


def scot(folder, s):
    """The example of the SCoT toolbox, by its loader: `T` counts the trials."""
    held = {"fs": 100, "T": 12, "tr": s.onsets + 1, "cl": s.codes, "eeg": s.signal.T}
    savemat(folder / "motorimagery.mat", {"s0": held})


def brainstorm(folder, s):
    """Brainstorm, by thread 4180 of mne.discourse.group: each label has a list of times."""
    events = structs(
        label=["1", "2"],
        color=[[1, 0, 0], [0, 1, 0]],
        epochs=[np.ones(6), np.ones(6)],
        times=[s.onsets[s.codes == code] / 100 for code in (1, 2)],
    )
    held = {"F": s.signal / 1e6, "Time": np.arange(3800) / 100, "ChannelFlag": np.ones(5)}
    savemat(folder / "data_block001.mat", held | {"Events": events})


def eeglab_text(folder, s):
    """EEGLAB's pop_export, by its help: a row of times in ms, and a row for each channel."""
    frame = pd.DataFrame(s.signal, s.names, np.arange(0.0, 38_000, 10))
    frame.to_csv(folder / "mi.txt", sep="\t", index_label="Time")
    events = pd.DataFrame({"number": np.arange(1, 13), "latency": s.onsets + 1, "type": s.codes})
    events.to_csv(folder / "mi_events.txt", sep="\t", index=False)


def wearable_sensing(folder, s):
    """Wearable Sensing's DSI-Streamer, by its users' READMEs."""
    frame = pd.DataFrame(s.signal.T, pd.Index(np.arange(1, 3801) / 100, name="Time"), s.names)
    frame = frame.assign(CM=s.signal[0], Trigger=s.blocks, Time_Offset=0, ADC_Status=0)
    frame = frame.assign(ADC_Sequence=np.arange(3800) % 256, Event=0, Comments="")
    lines = ["Mains_Frequency_(Hz) =,60", "Sample_Frequency_(Hz) =,100", "Sensor_Data_Units =,uV"]
    top = "".join(f"# {line}{',' * 11}\n" for line in lines)
    (folder / "a_raw.csv").write_text(top + frame.to_csv())


def bluemuse(folder, s):
    """Issue 10 of NeuroTechX/eeg-notebooks_v0.1: milliseconds since 1970, and `Marker0`."""
    stamps = pd.Index(1527976488650.125 + 10 * np.arange(3800), name="timestamps")
    frame = pd.DataFrame(s.signal.T, stamps, s.names)
    frame.assign(**{"Right AUX": s.signal[0], "Marker0": s.pulses}).to_csv(folder / "data1.csv")


def milimbeeg(folder, s):
    """MILimbEEG (doi:10.17632/x8psbz3f6x.2): a file for each trial, with its task in a code."""
    for number, (trial, code) in enumerate(zip(s.x, s.codes, strict=True)):
        pd.DataFrame(trial.T).to_csv(folder / f"S1R1I{code}_{number}.csv")
    return [RATE, "data.pattern=S{subject}R1I{label}_*.csv"]


def teep_sla(folder, s):
    """teep-sla.eu's ICRA 2018 set: each recording is there as CSV and as MAT."""
    cursor = np.arange(3800) // 70 % 9
    held = {"rawData": s.signal.T, "cursorPos": cursor, "targetPos": s.blocks, "expID": "subj1"}
    held |= {"channelNames": cells(s.names), "samplingRate": 100}
    savemat(folder / "S01_train1.mat", {"expData": held})
    np.savetxt(folder / "S01_train1.csv", np.c_[s.signal.T, cursor, s.blocks], "%g", ",")
    return ["data.variables.labels=targetPos"]


def wairagkar(folder, s):
    """MOABB's Wairagkar2018: a cell for each channel of each trial of each class."""
    grid = np.empty((5, 2, 6), object)
    for channel, code in np.ndindex(5, 2):
        grid[channel, code] = cells(by_class(s, code + 1)[:, channel])
    savemat(folder / "Participant1.mat", {"Participant1": grid})
    return [RATE, "data.axes=[channel,label,trial,time]"]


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
    flat_2a,
    mind_monitor,
    graz_2003,
    berlin_2005,
    idiap,
    scot,
    brainstorm,
    eeglab_text,
    wearable_sensing,
    bluemuse,
    milimbeeg,
    teep_sla,
    wairagkar,
]


@pytest.mark.parametrize("write", LAYOUTS)
def test_it_gives_the_session_s_trials(write, lab, tmp_path, check):
    check(*write(tmp_path, lab) or ())


def test_a_column_with_no_title_is_asked_about(lab, tmp_path, check):
    """Issue 111 of NeuroTechX/EEG-ExPy: the markers have no title, and start some rows late."""
    frame = pd.DataFrame(lab.signal.T, 1.6e9 + np.arange(3800) / 100, lab.names)
    lines = frame.to_csv(index_label="timestamps").splitlines()
    rows = [f"{line},{code}" for line, code in zip(lines[13:], lab.pulses[12:], strict=True)]
    (path := tmp_path / "recording.csv").write_text("\n".join(lines[:13] + rows))
    with pytest.raises(UserError, match=r"line 1: the header has 6 names.*Name every column"):
        check()
    path.write_text(path.read_text().replace("\n", ",Marker\n", 1))
    assert "dropped 12 damaged row(s)" in str(check().notes)
