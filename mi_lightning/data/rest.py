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
    "data.rest cuts rest trials from the gaps between the trials of the classes in data.events. "
    "If data.events lists all the classes in your recordings, no action is needed. Otherwise the "
    "trials of the unlisted classes lie inside those gaps. A rest trial begins early in its gap, "
    "so check that it ends before such a trial begins. If it does not, imagery is labelled as rest."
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
        return recording.seconds  # the data set's usual trial end, counted from the cue
    return max(cue.duration or 0, tmax or 0)


def add_rest_trials(recording: Recording, config: Selection, source: str) -> Recording:
    """Return the recording with a rest cue after each trial, if the gap there is long enough.

    A rest cue marks a trial in which the subject imagines nothing. Such a trial is cut from the gap
    between two imagery trials, and begins at the start of that gap.

    A rest trial gets the same `group` number as the trial before it. Trials with the same number
    are never divided between training and testing.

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
    rest_lengths = [_rest_length(gap, recording, config) for gap in gap_lengths.tolist()]

    all_cues: list[Cue] = []
    tmax_by_cue_index = {}  # Each rest trial has its own end, because the gaps differ in length.
    has_short_gap = False
    for cue, gap_start, rest_length in zip(
        _with_group_numbers(cues), gap_starts.tolist(), rest_lengths, strict=True
    ):
        all_cues.append(cue)
        if cue.label == config.rest:
            continue
        if rest_length is None:
            has_short_gap = True
            continue
        # A trial starts `tmin` after its cue, so this cue makes it start where the gap does.
        rest_cue = Cue(config.rest, onset=gap_start - config.tmin, group=cue.group)
        tmax_by_cue_index[len(all_cues)] = config.tmin + rest_length
        all_cues.append(rest_cue)

    notes = [*recording.notes, _OTHER_CLASSES_NOTE]
    if has_short_gap:
        notes.append(
            f"{recording.origin}: some gaps between trials are too short for a rest trial, so "
            "no rest trial is cut from those gaps. To fit more rest trials, cut shorter windows, "
            "for example with data.window=1."
        )
    if all(cue.group is None for cue in cues):
        # Recordings with the same `group_scope` share their group numbers. The numbers here are all
        # new, and "" says that they belong to this recording only.
        recording = replace(recording, group_scope="")
    return replace(recording, cues=tuple(all_cues), own_tmax=tmax_by_cue_index, notes=tuple(notes))


def _rest_length(gap_seconds: float, recording: Recording, config: Selection) -> float | None:
    """Return the length in seconds of the rest trial in a gap, or None if the gap is too short.

    A rest trial is normally as long as an imagery trial. If trials are cut into windows, it may be
    shorter, as long as it contains one whole window.
    """
    default_tmax = recording.seconds  # the data set's usual trial end, counted from the cue
    imagery_trial_seconds = (config.tmax or default_tmax) - config.tmin
    min_seconds = config.window or imagery_trial_seconds
    if gap_seconds < min_seconds - _ROUNDING_SECONDS:
        return None
    usable_seconds = max(gap_seconds, min_seconds)  # Round-off may make the gap slightly too short.
    return min(usable_seconds, imagery_trial_seconds)


def _with_group_numbers(cues: list[Cue]) -> list[Cue]:
    """Return the cues, with a new and unique `group` number for each cue that has none.

    Trials with the same group number are never divided between training and testing.
    """
    unused_numbers = count(1 + max((cue.group or 0 for cue in cues), default=0))
    return [cue._replace(group=next(unused_numbers)) if cue.group is None else cue for cue in cues]


def _gaps_after_cues(
    cues: list[Cue], recording: Recording, config: Selection, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length, in seconds, of the signal without imagery after each cue.

        cue |--- imagery ---| margin |--- gap ---| margin | next cue

    `cues` must be in time order. A length is negative if the next trial leaves no gap.
    """
    # A built-in data set says how long its subjects imagine after a cue. They do so even if the
    # config cuts shorter trials. For a user's own files, that length is unknown.
    data_set_imagery_seconds = recording.seconds
    min_imagery_seconds = 0 if source == "files" else data_set_imagery_seconds
    configured_end = config.imagery_end or config.tmax  # in seconds after the cue, or None
    imagery_ends = [
        cue.onset + max(imagery_seconds(cue, configured_end, recording), min_imagery_seconds)
        for cue in cues
    ]
    # The running maximum covers an earlier imagery that ends after a later one.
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
        "No gap between trials is long enough for a rest trial, so data.rest cannot add the class "
        f"'{config.rest}'. A rest trial is as long as the other trials. It starts "
        f"{SECONDS_AFTER_IMAGERY:g} s after the imagery ends, and must end "
        f"{SECONDS_BEFORE_CUE:g} s before the next cue. Cut the trials into shorter windows, for "
        "example with data.window=1."
    )
