"""`data.rest`: adds cues of a rest class in the gaps between a recording's trials."""

from dataclasses import replace
from itertools import count

import numpy as np

from mi_lightning.config.selection import Selection
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import UserError

AFTER_IMAGERY = 0.5  # seconds, since people stop late
BEFORE_CUE = 0.1  # seconds, since a zero-phase filter smears the response to a cue backwards
_ROUNDING = 1e-3  # seconds
_OTHER_CLASSES = (
    "data.rest takes the signal after each trial for rest. If the recordings also have trials of a "
    "class that data.events leaves out, check that the pause before those is a whole window long."
)


def imagery_seconds(cue: Cue, tmax: float | None, recording: Recording) -> float:
    """How long a cue's imagery is taken to last: its marked duration or `tmax`, if that is more."""
    return max(cue.duration or 0, tmax or (0 if cue.duration else recording.seconds))


def with_rest(recording: Recording, config: Selection, source: str) -> Recording:
    """The recording with a rest cue after each trial that leaves room for one.

    A rest cue is placed so that cutting it as any other cue gives the start of the gap. It is in
    the group of the trial before it, so no split parts the two. `source` is that of the data.
    """
    if not config.rest:
        return recording
    if recording.signal.ndim == 3:
        if any(cue.label == config.rest for cue in recording.cues):
            return recording
        raise UserError(
            f"data.rest is cut from the signal between trials, but {recording.origin} came already "
            "cut. Give the continuous recordings, or leave data.rest out."
        )
    cues = sorted(recording.cues, key=lambda cue: cue.onset)
    starts, gaps = _gaps(cues, recording, config, source)
    longest = (config.tmax or recording.seconds) - config.tmin
    shortest = config.window or longest
    numbers = count(1 + max((cue.group or 0 for cue in cues), default=0))
    with_gaps, own_tmax, has_short_gap = list[Cue](), {}, False
    for cue, start, gap in zip(cues, starts.tolist(), gaps.tolist(), strict=True):
        group = next(numbers) if cue.group is None else cue.group
        with_gaps.append(cue._replace(group=group))
        if cue.label == config.rest:
            continue
        if gap < shortest - _ROUNDING:
            has_short_gap = True
            continue
        own_tmax[len(with_gaps)] = config.tmin + min(max(gap, shortest), longest)
        with_gaps.append(Cue(config.rest, start - config.tmin, group=group))
    had_groups = any(cue.group is not None for cue in cues)
    notes = [*recording.notes, _OTHER_CLASSES]
    if has_short_gap:
        notes.append(f"{recording.origin}: some gaps between trials are too short for rest.")
    return replace(
        recording,
        cues=tuple(with_gaps),
        own_tmax=own_tmax,
        group_scope=recording.group_scope if had_groups else "",
        notes=tuple(notes),
    )


def _gaps(
    cues: list[Cue], recording: Recording, config: Selection, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """For each cue, the second at which the clear signal after it starts, and its length."""
    # A public set states how long its imagery lasts, whatever part of it a run reads.
    least = 0 if source == "files" else recording.seconds
    tmax = config.imagery_end or config.tmax
    ends = [cue.onset + max(imagery_seconds(cue, tmax, recording), least) for cue in cues]
    starts = np.maximum.accumulate(ends) + AFTER_IMAGERY
    next_cues = [cue.onset + min(config.tmin, 0) - BEFORE_CUE for cue in cues[1:]]
    gaps = np.array([*next_cues, recording.signal.shape[-1] / recording.sfreq]) - starts
    # A long gap may hold a trial of a class that data.events leaves out, after a usual pause.
    if len(usual := gaps[:-1][gaps[:-1] > 0]):
        gaps = np.minimum(gaps, np.quantile(usual, 0.25, method="lower"))
    return starts, gaps


def no_rest_message(config: Selection) -> str:
    """Why a data set gave no trial of the rest class."""
    return (
        f"No gap between trials is long enough for data.rest={config.rest}. A rest window is as "
        f"long as a trial, starts {AFTER_IMAGERY:g} s after the imagery, and ends {BEFORE_CUE:g} s "
        "before the next cue. Cut the trials into shorter windows, as with data.window=1."
    )
