import pytest

from mi_lightning.experiment.fits import obtain, store


@pytest.fixture(autouse=True)
def fits_folder(tmp_path, monkeypatch):
    """These tests have a store, which starts empty. Other tests have none."""
    monkeypatch.setenv("MI_LIGHTNING_FITS_GB", "1")
    monkeypatch.setenv("MI_LIGHTNING_CACHE", str(tmp_path / "cache"))
    return store.folder()


@pytest.fixture
def trainings(monkeypatch):
    """The folds that are really fitted in this process, whatever a summary says."""
    calls, fit_decoder = [], obtain.fit_decoder

    def count(config, trials, fold, *rest):
        calls.append(fold.name)
        return fit_decoder(config, trials, fold, *rest)

    monkeypatch.setattr(obtain, "fit_decoder", count)
    return calls
