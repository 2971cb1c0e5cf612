"""Fits the second stage of preprocessing. It is given a fold's training trials and no others."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mi_lightning.config.preprocess import (
    Align,
    BadChannels,
    Csp,
    FixedStep,
    Ica,
    Preprocess,
    Reference,
    Reject,
    Step,
    Zscore,
)
from mi_lightning.data.bad_channels import find_faults, repair_channels
from mi_lightning.data.csp import covariances, csp_filters
from mi_lightning.data.fitted import (
    CHUNK,
    FittedStep,
    SessionRepair,
    SessionWhitening,
    SpatialMap,
    TrialFilter,
    in_chunks,
    whiten_sessions,
    whitening,
)
from mi_lightning.data.ica import remove_artefacts
from mi_lightning.data.rejection import reject_trials
from mi_lightning.data.trials import Trials


@dataclass
class Prepared:
    """The training trials as the steps so far leave them, and those steps."""

    x: np.ndarray
    rows: np.ndarray  # their indices in Trials; rejection removes some
    channels: tuple[str, ...]
    steps: list[FittedStep] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(self, step: SpatialMap | TrialFilter) -> None:
        self.x = in_chunks(step, self.x)
        self.steps.append(step)

    def mix(self, matrix: np.ndarray, notes: list[str]) -> None:
        self.add(SpatialMap(matrix, np.zeros(len(matrix))))
        self.notes += notes


def fit_preprocessing(steps: Sequence[Step], trials: Trials, train: np.ndarray) -> Prepared:
    prepared = Prepared(np.asarray(trials.x[train]), train, trials.channels)
    for step in steps:
        if isinstance(step, FixedStep):
            prepared.add(TrialFilter(step, trials.sfreq, prepared.channels))
        elif isinstance(step, Zscore):
            prepared.add(_zscore(prepared.x))
        elif isinstance(step, Align):
            pooled = whiten_sessions(prepared.x, trials.sessions(prepared.rows), step.floor)
            from_training = SpatialMap(whitening(pooled, step.floor), np.zeros(len(pooled)))
            from_test = SessionWhitening(step.floor)
            prepared.steps.append(from_test if step.transductive else from_training)
        elif isinstance(step, BadChannels):
            _repair(step, prepared, trials)
        elif isinstance(step, Reject):
            kept, note = reject_trials(step, prepared.x, trials.y[prepared.rows], trials.classes)
            prepared.x, prepared.rows = prepared.x[kept], prepared.rows[kept]
            prepared.notes.append(note)
        elif isinstance(step, Ica):
            _unmix(step, prepared, trials)
        elif isinstance(step, Csp):
            y = trials.y[prepared.rows]
            prepared.mix(csp_filters(covariances(prepared.x), y, step.pairs, step.shrinkage), [])
            prepared.channels = tuple(f"CSP{i + 1}" for i in range(prepared.x.shape[1]))
    return prepared


def _parts(trials: Trials, rows: np.ndarray, keys: list[str]) -> dict[str, np.ndarray]:
    """Where each subject's or session's trials are among `rows`, by its name in a note."""
    groups = trials.table.iloc[rows].groupby(keys, sort=False).indices
    names = {key: zip(keys, np.atleast_1d(key), strict=True) for key in groups}
    return {" in " + ", ".join(map(" ".join, names[key])): at for key, at in groups.items()}


def _repair(step: BadChannels, prepared: Prepared, trials: Trials) -> None:
    """Each session by itself. New trials lose the channels that are bad in most training trials."""
    x, signal = prepared.x, (prepared.channels, trials.sfreq)
    sessions = _parts(trials, prepared.rows, ["subject", "session"])
    repairs = [repair_channels(step, x[at], *signal, where) for where, at in sessions.items()]
    usual = repair_channels(step, x, *signal)[0]
    for at, (matrix, _) in zip(sessions.values(), repairs, strict=True):
        x[at] = in_chunks(SpatialMap(matrix, np.zeros(len(matrix))), x[at])
    prepared.notes += [n for _, notes in repairs for n in notes] or ["bad_channels: none found"]
    fixed = SpatialMap(usual, np.zeros(len(usual)))
    prepared.steps.append(
        SessionRepair(step, trials.sfreq, prepared.channels) if step.transductive else fixed
    )


def held_out_notes(
    config: Preprocess, fitted: Sequence[FittedStep], trials: Trials, test: np.ndarray
) -> list[str]:
    """The test sessions' bad channels. Asked once they are scored, so it changes nothing."""
    steps, notes = [step for step in config.per_fold if not isinstance(step, Reject)], []
    if not any(isinstance(step, BadChannels) for step in steps):
        return []
    for where, at in _parts(trials, test, ["subject", "session"]).items():
        x = np.asarray(trials.x[test[at]])
        for step, apply in zip(steps, fitted, strict=True):
            before, x = x, apply(x)
            if isinstance(step, BadChannels):
                cure = "repaired" if step.transductive else "not repaired: see its transductive key"
                found = find_faults(step, before if step.transductive else x, trials.sfreq)
                notes += [
                    f"bad_channels: {trials.channels[row]} ({fault}) is bad in the test trials"
                    f"{where.replace(' in ', ' of ', 1)}, and is {cure}"
                    for row, fault in found.items()
                ]
    return notes


def _unmix(step: Ica, prepared: Prepared, trials: Trials) -> None:
    """Each head has its own sources. A new one gets the mean of the others' cleaning matrices."""
    x, eog, matrices = prepared.x, _eog(trials, prepared), []
    subjects = _parts(trials, prepared.rows, ["subject"])
    for where, at in subjects.items():
        matrix, notes = remove_artefacts(
            step, x[at], None if eog is None else eog[at], trials.sfreq
        )
        x[at] = in_chunks(SpatialMap(matrix, np.zeros(len(matrix))), x[at])
        matrices.append(matrix)
        prepared.notes += [note + where * (len(subjects) > 1) for note in notes]
    if len(subjects) > 1:
        prepared.notes.append("ica: any other subject gets the mean of these subjects' cleaning")
    prepared.steps.append(SpatialMap(np.mean(matrices, axis=0), np.zeros(x.shape[1])))


def _eog(trials: Trials, prepared: Prepared) -> np.ndarray | None:
    """The training trials' EOG, through the same temporal filters as their EEG."""
    if trials.eog is None:
        return None
    eog = np.asarray(trials.eog[prepared.rows])
    for step in prepared.steps:
        if isinstance(step, TrialFilter) and not isinstance(step.step, Reference):
            eog = in_chunks(step, eog)
    return eog


def _zscore(x: np.ndarray) -> SpatialMap:
    mean = x.mean(axis=(0, 2), dtype=np.float64)
    squares = sum(
        np.square(x[start : start + CHUNK] - mean[:, None]).sum(axis=(0, 2))
        for start in range(0, len(x), CHUNK)
    )
    std = np.sqrt(np.divide(squares, x.size // len(mean)))
    # A flat channel, such as the reference, stays at zero instead of becoming amplified round-off.
    gain = np.divide(1, std, out=np.zeros_like(std), where=std > 1e-6 * std.max())
    return SpatialMap(np.diag(gain), -gain * mean)
