import csv
import html
import re
import shutil

import pandas as pd
import pytest
import torch
from pytest import approx

from mi_lightning import models
from mi_lightning.analysis.compare.cost import count_flops, peak_bytes
from mi_lightning.analysis.find_runs import find_runs
from mi_lightning.analysis.page import ReportSection, write_page
from mi_lightning.analysis.table_formats import ReportTable
from mi_lightning.cli import app
from mi_lightning.errors import UserError
from mi_lightning.runs.tables import read_csv, read_json, write_json

ODD = "=<script>$\\x_1$ & 50% | [a]"


def compare(*arguments):
    app(["compare", *map(str, arguments)], standalone_mode=False)


def test_a_report_keeps_odd_names_as_text_and_unlike_runs_apart(made_run, tmp_path, capsys):
    paper = {"source": "Someone 2025", "accuracy": 0.9, "difference": "Chosen on the test set."}
    subjects, classes = [ODD, "2", "3"], ("<b>", "$_$")
    runs = [
        made_run(name, dict(zip(subjects, right, strict=True)), classes=classes, **more)
        for name, right, more in [
            (ODD, (20, 18, 15), {"paper": paper}),
            ("_b", (12, 14, 11), {}),
            ("_b", (13, 11, 12), {}),
            ("elsewhere", (10, 10, 10), {"digest": "e"}),
        ]
    ]
    compare(*(run.run_dir for run in runs), "--out", out := tmp_path / "out")
    page = (out / "report.html").read_text()
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    for text in ("different data", "[transductive]", "Chosen on the test set.", "not measured"):
        assert text in page
    tests = pd.read_csv(out / "tests.csv")
    assert list(tests) == ["a", "b", "test", "statistic", "p", "p_holm"]
    assert set(tests["b"].dropna()) == {"_b #1", "_b #2"}
    assert list(read_csv(out / "scores.csv")["accuracy"][:3]) == [0.9, 0.75, 1]
    for path in out.rglob("*.csv"):
        assert not any(c.startswith("=") for row in csv.reader(path.open()) for c in row), path
    assert (out / "figures" / "critical_difference-1.pdf").read_bytes().startswith(b"%PDF")
    assert "<image" not in (out / "figures" / "confusion-1.svg").read_text()
    assert (out / "figures" / "confusion_by_subject_3-1.svg").exists()
    assert "Too few subjects" in capsys.readouterr().out
    assert "Result: my lab #1, cross_session" in page
    names = set(read_csv(out / "tables" / "runs.csv")["Run"])
    assert set(read_csv(out / "tables" / "mcnemar-1.csv")["A"]) < names
    pairs = pd.read_csv(out / "tables" / "pairs-1.csv")
    assert all(f">{name}</th>" in html.unescape(page) for name in pairs)
    assert max(row.count("<th") for row in re.findall(r"<tr>.*Wilcoxon.*", page)) < len(
        pairs.columns
    )


def test_a_latex_column_of_long_text_wraps():
    table = ReportTable(
        "a", "", "", ["Key", "Value", "n"], [["steps", "word " * 20, "1"]], n_text_columns=2
    )
    assert table.as_latex().startswith(r"\begin{tabular}{lp{12em}r}")


def test_markdown_and_latex_escape_names():
    table = ReportTable("t", "", "", ["Run", "%"], [[ODD, "1 ± 2"]])
    assert r"| =\<script\>\$\\x\_1\$ \& 50% \| \[a\] | 1 ± 2 |" in table.as_markdown()
    assert (
        r"=\textless{}script\textgreater{}\$\textbackslash{}x\_1\$ \& 50\% \textbar{} {[}a{]}"
        r" & 1 $\pm$ 2 \\"
    ) in table.as_latex()


def test_a_page_replaces_only_its_own_files(tmp_path):
    def write(page, name):
        write_page(
            page, "", [], [ReportSection("", parts=[ReportTable(name, "", "", ["x"], [["1"]])])]
        )

    write(tmp_path / "a.html", "old")
    (tmp_path / "tables" / "mine.csv").write_text("kept")
    write(tmp_path / "a.html", "new")
    assert {path.stem for path in (tmp_path / "tables").iterdir()} == {"mine", "new"}
    with pytest.raises(UserError, match="would overwrite"):
        write(tmp_path / "b.html", "mine")
    assert (tmp_path / "tables" / "mine.csv").read_text() == "kept"


def test_an_unfinished_run_is_refused_alone_and_named_in_a_grid(made_run, tmp_path):
    done, unfinished = made_run("done", [9]), made_run("halfway", [9])
    (unfinished.run_dir / "summary.json").unlink()
    with pytest.raises(UserError, match=r"'halfway' is unfinished.*--resume"):
        find_runs([str(unfinished.run_dir)], None, tmp_path)
    write_json({"runs": dict.fromkeys(["run0", "run1", "later"])}, tmp_path / "grid.json")
    runs, notes = find_runs([str(tmp_path), str(done.run_dir)], None, tmp_path)
    assert [run.name for run in runs] == ["done"]
    assert "'halfway' is unfinished" in notes[0] and "'later' has no results" in notes[1]


def test_a_mistyped_folder_makes_no_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match="not a folder"):
        compare("runs/typo")
    assert not list(tmp_path.iterdir())


def test_runs_are_found_in_mlflow_even_when_their_folder_is_gone(trained, tmp_path, monkeypatch):
    monkeypatch.setattr("mi_lightning.runs.store.PAGE", 1)
    network, classical = trained
    uri = str(network.run_dir.parent)

    def found(source):
        return find_runs([source], uri, tmp_path / "downloads")[0]

    assert [run.run_dir for run in found("mi-lightning")] == [run.run_dir for run in trained]
    assert found(classical.name)[0].run_dir == classical.run_dir
    with pytest.raises(UserError, match="Did you mean 'eegnet'"):
        found("eegnet'")
    run_id = read_json(network.run_dir / "mlflow.json")["runs"][""]
    shutil.move(network.run_dir, tmp_path / "moved")
    try:
        (copy,) = found(run_id)
    finally:
        shutil.move(tmp_path / "moved", network.run_dir)
    assert copy.run_dir != network.run_dir and copy.summary == network.summary
    figures = {path.stem for path in (copy.run_dir / "figures").glob("*.png")}
    assert figures == {"confusion", "roc", "subjects", "learning_curves"}


def test_trained_runs_are_paired_and_costed(trained, tmp_path, capsys):
    network, classical = trained
    compare(
        "eegnet", classical.run_dir, f"tracking.uri={network.run_dir.parent}", "--out", tmp_path
    )
    assert "McNemar" in capsys.readouterr().out
    cost = pd.read_csv(tmp_path / "tables" / "cost.csv", index_col=0, thousands=",", na_values="–")
    assert cost.loc["eegnet [simulated]", "Parameters"] == network.summary["cost"]["parameters"]
    assert (cost.loc["eegnet [simulated]"] > 0).all() and cost["MFLOPs"].isna().sum() == 1


def test_flops_include_an_lstm():
    sizes = {"n_chans": 3, "n_times": 40, "n_outputs": 2, "sfreq": 100}
    network = models.create("lstm", **sizes, frame=4, hidden=5, lstm_layers=1).eval()
    assert count_flops(network, torch.zeros(1, 3, 40)) == 2 * (10 * 4 * 5 * (12 + 5) + 5 * 2)


def test_memory_is_the_peak_and_not_the_total():
    def work():
        x = torch.zeros(1_000_000)
        for _ in range(5):
            x = (x + 1).view(-1)

    assert peak_bytes(work) == approx(8e6, rel=0.01)
