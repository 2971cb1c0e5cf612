"""What the commands print, and that they print it once."""

import json
import logging

import mi_lightning as mi
from mi_lightning.cli.results import show_grid, show_run
from mi_lightning.cli.terminal import _NoteHandler


def test_runs_with_one_eye_score_share_a_warning(tiny, tmp_path, capsys):
    overrides = [*tiny, "data.n_channels=8", "data.subjects=1"]
    runs = [mi.run([*overrides, f"model={name}", f"name={name}"]) for name in ("eegnet", "shallow")]
    capsys.readouterr()
    show_grid(tmp_path, runs)
    printed = capsys.readouterr().out
    score = runs[0].summary["eyes"]["balanced_accuracy"]
    assert printed.count("may come from eye movements") == printed.count("movements alone") == 1
    assert f"reach {score:.1%} balanced accuracy (for eegnet, shallow)." in printed
    assert "± -" not in printed  # One subject has no standard deviation.


def test_a_note_that_several_folds_share_is_printed_once(tiny, caplog):
    run = mi.run([*tiny, "model=csp_lda", "data.n_subjects=3"])
    first, second, third = (fit.name for fit in run.fits)
    notes = [f"{name}: in all" for name in (first, second, third)]
    notes += [f"{first}: in two", f"{third}: in two", "a.edf: about a file"]
    (run.run_dir / "summary.json").write_text(json.dumps(run.summary | {"notes": notes}), "utf-8")
    caplog.clear()
    with caplog.at_level(logging.WARNING, "mi_lightning"):
        show_run(run)
    assert caplog.messages == ["in all", f"{first}, {third}: in two", "a.edf: about a file"]


def test_a_progress_line_is_not_repeated(capsys):
    handler = _NoteHandler()
    for text in ("Reading", "Reading", "Checking", "Reading"):
        handler.emit(logging.makeLogRecord({"msg": text, "levelno": logging.INFO}))
    assert capsys.readouterr().err.split() == ["Reading", "Checking", "Reading"]
