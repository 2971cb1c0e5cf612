import pytest

from mi_lightning.experiment.fits import obtain


@pytest.fixture(autouse=True)
def fits_folder(with_store):
    return with_store


@pytest.fixture
def trainings(monkeypatch):
    """The folds that are really fitted in this process, whatever a summary says."""
    calls, fit_decoder = [], obtain.fit_decoder

    def count(config, trials, fold, *rest):
        calls.append(fold.name)
        return fit_decoder(config, trials, fold, *rest)

    monkeypatch.setattr(obtain, "fit_decoder", count)
    return calls
