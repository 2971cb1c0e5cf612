"""Epochs and dicts that are passed to `mi.run` load as they would from a file."""

import os
from pathlib import Path

import mne
import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.data.load import load
from mi_lightning.data.sources.in_memory import as_overrides

X = np.random.default_rng(0).normal(0, 20, (8, 5, 64))
Y = np.arange(8) % 2


def test_epochs_keep_their_signal_names_and_owners(tiny):
    info = mne.create_info(["C3", "C4", "A1", "VEOG", "STI"], 64, ["eeg"] * 3 + ["eog", "stim"])
    owners = pd.DataFrame({"Subject": ["<b>"] * 4 + ["ann"] * 4, "session": [1, 1, 2, 2] * 2})
    events = np.column_stack([np.arange(8), 0 * Y, Y + 7])
    epochs = mne.EpochsArray(X * 1e-6, info, events, -0.25, {"a": 8, "b": 7}, metadata=owners)
    trials = load(compose(as_overrides(epochs, [])).data)
    rows = np.argsort(trials.table["subject"] == "ann", kind="stable")
    np.testing.assert_allclose(trials.x[rows], X[:, :3, 16:], rtol=1e-5)
    np.testing.assert_allclose(trials.eog[rows], X[:, 3:4, 16:], rtol=1e-5)
    table = trials.table.iloc[rows]
    assert table["label"].tolist() == ["b", "a"] * 4 and table["session"].tolist() == [*"11221122"]


def test_a_dict_trains_and_names_stay_text_in_the_table(tiny):
    data = {"X": X, "y": pd.Series(Y).map(str), "sfreq": 128, "subject": ["<b>"] * 8}
    result = mi.run([tiny[-1], "model=csp_lda", "protocol.n_splits=2"], data=data)
    html = result._repr_html_()
    assert "&lt;b&gt;" in html and f"{result.metrics['accuracy']['mean']:.3f}" in html
    assert result.summary["device"] == "cpu"


@pytest.mark.parametrize(
    ("overrides", "data", "message"),
    [
        (["data=bci2b"], {"X": X, "y": Y}, "Give one of them"),
        ([], X, "not a ndarray"),
        ([], {"X": [X[0], X[0, :2]], "y": [0, 1]}, "ragged"),
        ([], {"X": X, "y": [None, "a"] * 4}, "none missing"),
        ([], {"X": X, "y": Y}, "sfreq"),
    ],
)
def test_mistakes_are_named(tiny, overrides, data, message):
    with pytest.raises(mi.UserError, match=message):
        mi.run(overrides, data=data)


@pytest.mark.slow
def test_the_example_notebook_runs(tiny, tracking_uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri)
    notebook = nbformat.read(Path(os.environ["PYTHONPATH"], "examples/epochs.ipynb"), 4)
    nbclient.NotebookClient(notebook, timeout=300).execute()
    shown = [o.data for cell in notebook.cells for o in cell.get("outputs", []) if "data" in o]
    assert "ann" in shown[0]["text/html"] and "image/png" in shown[1]
