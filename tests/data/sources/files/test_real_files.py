import numpy as np
import pytest

XDF = "data.events={0:'switch,3,0,2',1:'*,1,2',2:'switch,3,2,*'}"


@pytest.mark.parametrize(
    ("folder", "overrides", "shape", "counts"),
    [
        ("muse", ["data.sfreq=256", "data.events={l:Left,r:Right}"], (4, 1024), [3, 3]),
        (
            "mne_data",
            ["data.events={l:T1,r:T2}", "data.runs=[4,8,12]", "data.subjects=[1,15]"],
            (64, 640),
            [46, 44],
        ),
        ("mne_data", ["data.events={f:[T2@6,T2@10,T2@14]}", "data.subjects=1"], (64, 640), [24]),
        ("bci2b/B0104E.mat", ["data.events={l:1,r:right_hand}"], (3, 1000), [60, 60]),
        ("formats/gdf", ["data.events={a:33024,b:33025}"], (2, 2048), [10, 10]),
        ("formats/bdf", ["data.events={a:128}", "data.tmax=0.5"], (66, 1024), [1]),
        ("formats/brainvision", ["data.events={a:253,b:255}", "data.tmax=1"], (26, 1000), [2, 5]),
    ],
)
def test_counts(folder, overrides, shape, counts, real_data, trials_of):
    trials = trials_of(real_data / folder, *overrides)
    assert (trials.x.shape[1:], list(np.bincount(trials.y))) == (shape, counts)


def test_xdf_ignores_the_echo_and_keeps_trials_together(real_data, trials_of):
    trials = trials_of(real_data / "xdf", XDF, "data.tmax=2", "preprocess=standard")
    assert list(trials.table.groupby(["run", "label"]).size()) == [27, 15, 20, 33, 20, 15]
    assert list(trials.table["group"][:16]) == [0] * 5 + [1] * 5 + [2] * 6
    assert trials.table["group"].nunique() <= 20
    assert abs(trials.x.mean()) < 1 < trials.x.std() < 50


def test_damaged_muse_rows_are_named(real_data, trials_of):
    trials = trials_of(real_data / "muse_damaged", "data.sfreq=256", "data.events={r:Right}")
    assert "dropped 2 damaged row(s), at line 2998, 2999" in str(trials.notes)


def test_mixing_physionet_tasks_is_reported(real_data, trials_of):
    trials = trials_of(real_data / "mne_data", "data.events={l:T1,r:T2}", "data.pattern=S001R0[46]")
    assert "data.runs=[4,8,12]" in str(trials.notes)
