"""Trials of different lengths, as one array."""

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data import memory
from mi_lightning.data.formats.content import Content


def stack(trials: list[np.ndarray], starts: list[float], content: Content, config: Files) -> None:
    """Aligns (channel, time) arrays on their cues. `starts` are in samples from the cue."""
    sfreq = content.rate(config)
    firsts = np.round(starts).astype(int)
    ends = firsts + [trial.shape[-1] for trial in trials]
    first, end = firsts.max(), ends.min()
    if config.tmax is not None:
        end = int(np.clip(np.ceil(config.tmax * sfreq - 1e-6), end, ends.max()))
    shape = len(trials), len(trials[0]), max(end - first, 1)
    memory.require(8.0 * memory.WORKING_COPIES * np.prod(shape), "The trials")
    content.signal = np.full(shape, np.nan)
    for row, trial, own in zip(content.signal, trials, firsts, strict=True):
        kept = trial[:, first - own : end - own]
        row[:, : kept.shape[-1]] = kept
    content.start = first / sfreq
    if ends.min() < ends.max():
        short = int((ends < end).sum())
        content.notes.append(
            f"its trials end from {ends.min() / sfreq:g} to {ends.max() / sfreq:g} s. "
            + (
                f"The {short} that end before data.tmax are filled with NaN."
                if short
                else "All are cut to the shortest; a later data.tmax drops the short ones instead."
            )
        )
