import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as sk

from mi_lightning.errors import UserError
from mi_lightning.runs.metrics import across_subjects, score, subject_scores
from mi_lightning.runs.tables import read_csv, read_json, write_csv


@given(st.lists(st.text("=+-@'\",é01 NA\n", min_size=1), min_size=1))
def test_names_read_back_unchanged_and_are_never_formulas(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_csv(pd.DataFrame({"subject": names, "p_a": 0.25}), path)
    assert read_csv(path).to_dict("list") == {"subject": names, "p_a": [0.25] * len(names)}
    cells = pd.read_csv(path, dtype=str, keep_default_na=False)["subject"]
    assert not any(cell[0] in "=+-@" and not cell[1:].isdigit() for cell in cells)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 2}')
    with pytest.raises(UserError, match="newer release"):
        read_json(tmp_path / "run.json")


def predictions(labels, p_b, **columns):
    p_b = np.array(p_b)
    predicted = np.where(p_b > 0.5, "b", "a")
    return pd.DataFrame(
        {"label": list(labels), "predicted": predicted, "p_a": 1 - p_b, "p_b": p_b, **columns}
    )


def test_metrics_by_hand():
    # Of four a, three are right; of two b, one is. Seven of the eight pairs are in order.
    scores = score(predictions("aaaabb", [0.1, 0.2, 0.3, 0.6, 0.4, 0.9]))
    expected = {"accuracy": 4 / 6, "kappa": 0.25, "mcc": 0.25, "auc": 7 / 8}
    assert scores == pytest.approx(
        expected | dict.fromkeys(["balanced_accuracy", "precision", "recall", "f1"], 0.625)
    )


@pytest.mark.filterwarnings("ignore")  # scikit-learn's, about a class that is missing
@given(st.lists(st.tuples(*[st.sampled_from("abc")] * 2, st.integers(0, 3)), min_size=1))
def test_metrics_equal_scikit_learns(rows):
    truth, predicted, p = map(np.array, zip(*rows, strict=True))
    table = pd.DataFrame(
        {"label": truth, "predicted": predicted, "p_a": p, "p_b": -p, "p_c": p % 2}
    )
    present = np.unique(truth)
    macro = sk.precision_recall_fscore_support(
        truth, predicted, labels=present, average="macro", zero_division=0
    )
    expected = dict(zip(["precision", "recall", "f1"], macro, strict=False)) | {
        "accuracy": sk.accuracy_score(truth, predicted),
        "balanced_accuracy": sk.balanced_accuracy_score(truth, predicted),
        "kappa": sk.cohen_kappa_score(truth, predicted),
        "mcc": sk.matthews_corrcoef(truth, predicted),
        "auc": np.mean([sk.roc_auc_score(truth == c, table[f"p_{c}"]) for c in present]),
    }
    assert score(table) == pytest.approx(expected, nan_ok=True)


def test_seeds_are_averaged_within_a_subject_and_subjects_count_equally():
    table = pd.concat(
        [
            predictions("ab", [0, 1], subject="10", seed=0),
            predictions("ab", [1, 1], subject="10", seed=1),
            predictions("abababab", [1, 0, 1, 0, 1, 0, 0, 1], subject="2", seed=0),
        ]
    )
    scores = subject_scores(table)
    assert list(scores["accuracy"].items()) == [("2", 0.25), ("10", 0.75)]
    assert across_subjects(scores)["accuracy"] == pytest.approx({"mean": 0.5, "std": 0.125**0.5})
    assert across_subjects(scores[:1])["accuracy"]["std"] is None
