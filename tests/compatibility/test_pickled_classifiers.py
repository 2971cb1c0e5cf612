"""A `Classifier` that a release pickled (`write_classifiers.py`) predicts as it did then."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import mi_lightning as mi
from tests.compatibility.write_classifiers import MODELS, X


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("version", [2])
def test_a_pickled_classifier_predicts_as_it_did(version, model, tmp_path):
    archive = Path(__file__).with_name(f"classifiers-{version}.zip")
    classifier, expected = pickle.loads((zipfile.Path(archive) / model).read_bytes())
    np.testing.assert_allclose(classifier.predict_proba(X), expected, atol=1e-5)
    classifier.decoder_.save(tmp_path / "decoder.pt")
    saved = mi.Decoder.load(tmp_path / "decoder.pt")
    np.testing.assert_allclose(saved.predict_proba(X, sfreq=128), expected, atol=1e-5)
