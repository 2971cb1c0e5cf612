"""This module stacks trials of different lengths into one array."""

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data import memory
from mi_lightning.data.formats.content import Content


def align_and_stack(
    trials: list[np.ndarray], starts: list[float], content: Content, config: Files
) -> None:
    """Align trials of different lengths on their cues, and store them as one array in `content`.

    The array is (trial, channel, time). Every trial is cut to the time span that all trials share.
    If `data.tmax` is later than the end of that span, the trials are cut at `data.tmax` instead,
    and the shorter ones are padded with NaN. A later step drops the trials that contain NaN.

    Args:
        trials: A (channel, time) array for each trial.
        starts: Where each trial starts, in samples from its cue.
        content: Its `signal` and `trial_start_seconds` are set, and it gets a note if the trials'
            ends differ.
        config: The data settings.
    """
    sfreq = content.effective_sfreq(config)
    trial_starts = np.round(starts).astype(int)
    trial_ends = trial_starts + [trial.shape[-1] for trial in trials]
    start, end = trial_starts.max(), trial_ends.min()
    if config.tmax is not None:
        tmax_sample = np.ceil(config.tmax * sfreq - 1e-6)  # The 1e-6 absorbs rounding errors.
        end = int(np.clip(tmax_sample, end, trial_ends.max()))
    shape = len(trials), len(trials[0]), max(end - start, 1)
    memory.require(8.0 * memory.WORKING_COPIES * np.prod(shape), "The trials")
    content.signal = np.full(shape, np.nan)
    for row, trial, trial_start in zip(content.signal, trials, trial_starts, strict=True):
        kept = trial[:, start - trial_start : end - trial_start]
        row[:, : kept.shape[-1]] = kept
    content.trial_start_seconds = start / sfreq

    if trial_ends.min() < trial_ends.max():
        n_short = int((trial_ends < end).sum())
        if n_short:
            outcome = (
                f"{n_short} trial(s) end before data.tmax, so their missing samples are filled "
                "with NaN, and they are dropped. To keep those trials, lower data.tmax."
            )
        else:
            outcome = (
                "All trials are cut to the length of the shortest one. If you set a later "
                "data.tmax, the trials that end before it are dropped instead."
            )
        content.notes.append(
            f"the trials differ in length: they end between {trial_ends.min() / sfreq:g} and "
            f"{trial_ends.max() / sfreq:g} s after the cue. {outcome}"
        )
