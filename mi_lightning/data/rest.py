"""Add trials of a "rest" class to a recording, by placing cues in the gaps between its trials.

This implements the config key `data.rest`. The new cues are then cut like any others.
"""

from dataclasses import replace
from itertools import count

import numpy as np

from mi_lightning.config.selection import Selection
from mi_lightning.data.trials import Cue, Recording
from mi_lightning.errors import UserError

# Rest starts this long after the imagery ends, because people stop imagining late.
SECONDS_AFTER_IMAGERY = 0.5
# Rest ends this long before the next cue, because a zero-phase filter smears the response to that
# cue backwards in time.
SECONDS_BEFORE_CUE = 0.1
_ROUNDING_SECONDS = 1e-3
_OTHER_CLASSES_NOTE = (
    "data.rest labels the signal after each trial as rest. Your recordings may have a class that "
    "is not in data.events. If so, check that the pause before each trial of that class is longer "
    "than a rest window. Otherwise the imagery of that class may be labelled as rest."
)


def imagery_seconds(cue: Cue, tmax: float | None, recording: Recording) -> float:
    """Return for how many seconds after a cue the person is assumed to imagine.

    Args:
        cue: The cue, which may have a marked duration.
        tmax: The end of the imagery according to the config, in seconds from the cue, if it is set.
        recording: The recording, whose default trial length applies if the cue has no duration and
            `tmax` is not set.

    Returns:
        The longer of the cue's duration and `tmax`, or else the default trial length.
    """
    if not cue.duration and not tmax:
        return recording.seconds
    return max(cue.duration or 0, tmax or 0)


def add_rest_trials(recording: Recording, config: Selection, source: str) -> Recording:
    """Return the recording with a rest cue after each trial, if the gap there is long enough.

    A rest cue marks a trial in which the subject imagines nothing. Such a trial is cut from the gap
    between two imagery trials, and begins at the start of that gap. It gets the same `Cue.group` as
    the preceding trial, so the two trials are never divided between training and testing.

    Args:
        recording: A recording with at least one cue.
        config: The `data` settings. If `rest` is not set, the recording is returned as it is.
        source: The value of `data.source`, such as "files" or "moabb".

    Raises:
        UserError: If the recording is already cut into trials, and no trial has the rest class.
    """
    if not config.rest:
        return recording
    if recording.signal.ndim == 3:
        if any(cue.label == config.rest for cue in recording.cues):
            return recording
        raise UserError(
            f"data.rest needs the signal between the trials, but {recording.origin} came already "
            "cut into trials. Use the continuous recordings, or remove data.rest."
        )
    cues = sorted(recording.cues, key=lambda cue: cue.onset)
    gap_starts, gap_lengths = _gaps_after_cues(cues, recording, config, source)
    trial_end = config.tmax or recording.seconds  # `seconds` is the data set's default `tmax`.
    max_length = trial_end - config.tmin
    min_length = config.window or max_length  # With windows, a rest trial may be shorter.
    unused_groups = count(1 + max((cue.group or 0 for cue in cues), default=0))

    all_cues: list[Cue] = []
    tmax_by_cue_index = {}  # Each rest trial has its own end, because the gaps differ in length.
    has_short_gap = False
    for cue, gap_start, gap_length in zip(
        cues, gap_starts.tolist(), gap_lengths.tolist(), strict=True
    ):
        group = next(unused_groups) if cue.group is None else cue.group
        all_cues.append(cue._replace(group=group))
        if cue.label == config.rest:
            continue
        if gap_length < min_length - _ROUNDING_SECONDS:
            has_short_gap = True
            continue
        rest_length = min(max(gap_length, min_length), max_length)
        tmax_by_cue_index[len(all_cues)] = config.tmin + rest_length
        # A trial starts `tmin` after its cue, so this cue makes it start where the gap does.
        all_cues.append(Cue(config.rest, onset=gap_start - config.tmin, group=group))

    notes = [*recording.notes, _OTHER_CLASSES_NOTE]
    if has_short_gap:
        notes.append(
            f"{recording.origin}: some gaps between trials are too short for a rest trial, so "
            "no rest trial is cut from those gaps. To fit more rest trials, cut shorter windows, "
            "for example with data.window=1."
        )
    # Recordings with the same `group_scope` share their group numbers, unless that text is empty.
    # If all the numbers were made up above, they must not be shared.
    had_groups = any(cue.group is not None for cue in cues)
    return replace(
        recording,
        cues=tuple(all_cues),
        own_tmax=tmax_by_cue_index,
        group_scope=recording.group_scope if had_groups else "",
        notes=tuple(notes),
    )


def _gaps_after_cues(
    cues: list[Cue], recording: Recording, config: Selection, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length, in seconds, of the signal without imagery after each cue.

    `cues` must be in time order. A length is negative if the next trial leaves no gap.
    """
    # Except in a user's own files, `recording.seconds` says how long the imagery of a trial lasts.
    # That holds even if the config cuts shorter trials.
    is_user_data = source == "files"
    min_imagery_seconds = 0 if is_user_data else recording.seconds
    tmax = config.imagery_end or config.tmax
    imagery_ends = [
        cue.onset + max(imagery_seconds(cue, tmax, recording), min_imagery_seconds) for cue in cues
    ]
    starts = np.maximum.accumulate(imagery_ends) + SECONDS_AFTER_IMAGERY
    stops = [cue.onset + min(config.tmin, 0) - SECONDS_BEFORE_CUE for cue in cues[1:]]
    stops.append(recording.signal.shape[-1] / recording.sfreq)
    lengths = np.array(stops) - starts

    # A long gap may hide imagery: it may contain a trial of a class that data.events leaves out. So
    # no gap counts as longer than the lower quartile of the pauses between trials.
    between_trials = lengths[:-1]
    pauses = between_trials[between_trials > 0]
    if len(pauses):
        lengths = np.minimum(lengths, np.quantile(pauses, 0.25, method="lower"))
    return starts, lengths


def no_rest_message(config: Selection) -> str:
    """Return the error message for a data set in which no gap is long enough for a rest trial."""
    return (
        f"No gap between trials is long enough for data.rest={config.rest}. A rest trial is as "
        f"long as the other trials. The rest trial starts {SECONDS_AFTER_IMAGERY:g} s after the "
        f"imagery ends, and must end {SECONDS_BEFORE_CUE:g} s before the next cue. Cut the trials "
        "into shorter windows, for example with data.window=1."
    )
