"""This module stacks trials of different lengths into one array."""

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data import memory
from mi_lightning.data.formats.content import Content


def stack(trials: list[np.ndarray], starts: list[float], content: Content, config: Files) -> None:
    """Align trials on their cues, and store them in `content` as (trial, channel, time).

    The trials are cut to the span that they all cover. If `data.tmax` is later than that, they
    are cut there instead, and the shorter ones are padded with NaN.

    Args:
        trials: A (channel, time) array for each trial.
        starts: Where each trial starts, in samples from its cue.
        content: Its `signal` and `start` are set, and it gets a note if the trials' ends differ.
        config: The data settings.
    """
    sfreq = content.effective_sfreq(config)
    trial_starts = np.round(starts).astype(int)
    trial_ends = trial_starts + [trial.shape[-1] for trial in trials]
    start, end = trial_starts.max(), trial_ends.min()
    if config.tmax is not None:
        end = int(np.clip(np.ceil(config.tmax * sfreq - 1e-6), end, trial_ends.max()))
    shape = len(trials), len(trials[0]), max(end - start, 1)
    memory.require(8.0 * memory.WORKING_COPIES * np.prod(shape), "The trials")
    content.signal = np.full(shape, np.nan)
    for row, trial, trial_start in zip(content.signal, trials, trial_starts, strict=True):
        kept = trial[:, start - trial_start : end - trial_start]
        row[:, : kept.shape[-1]] = kept
    content.start = start / sfreq

    if trial_ends.min() < trial_ends.max():
        n_short = int((trial_ends < end).sum())
        if n_short:
            outcome = f"The {n_short} that end before data.tmax are filled with NaN."
        else:
            outcome = (
                "All are cut to the shortest. With a later data.tmax, the short ones are dropped "
                "instead."
            )
        content.notes.append(
            f"its trials end from {trial_ends.min() / sfreq:g} to {trial_ends.max() / sfreq:g} s "
            f"after the cue. {outcome}"
        )
