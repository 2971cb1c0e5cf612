"""Finds again the trials that a decoder in a run folder was tested on."""

from pathlib import Path

import numpy as np

from mi_lightning.data.load import load
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import UserError
from mi_lightning.runs.folder import Run


def tested_trials(decoder: Decoder, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Their signal after the `continuous` steps, and their labels."""
    path = path.resolve()
    folder = next((f for f in path.parents[:4] if (f / "run.json").is_file()), None)
    run = Run(folder) if folder else None
    fit = next((fit for fit in run.fits if fit.decoder_path == path), None) if run else None
    if run is None or fit is None:
        raise UserError("The decoder is not in a run folder.")
    if not fit.predictions_path.exists():
        raise UserError("The decoder has no test trials.")
    trials = load(run.fold_config(fit.fold).data, decoder.continuous)
    if trials.digest != run.about["data"]["digest"]:
        raise UserError("The data has changed since the run.")
    keys = ["subject", "session", "trial"]
    rows = fit.predictions()[keys].merge(trials.table.reset_index(), on=keys)
    return trials.x[rows["index"].to_numpy()], rows["label"].to_numpy()
