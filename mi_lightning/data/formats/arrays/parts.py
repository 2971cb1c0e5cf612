"""This module finds the EEG signals among the variables of a data file, such as a MAT file.

A file may contain one signal, or one for each run, split or class. Each signal is paired with
other variables by their names. For example, `X_train` is paired with `y_train`.
"""

from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.arrays.roles import (
    TRAIN_TEST_WORDS,
    UNOPENED_PICKLE,
    ArrayRecording,
    as_array,
    field_name,
    is_numeric,
    name_rank,
    pickle_error,
    suggests_role,
)
from mi_lightning.data.formats.content import (
    CLASS_WORDS,
    MAX_CHANNELS,
    NotARecording,
    SettingMismatchError,
    split_words,
)
from mi_lightning.data.formats.electrodes import is_clearly_electrode
from mi_lightning.data.names import natural_order
from mi_lightning.errors import UserError, format_list

_SIGNAL_WORDS = {"data", "eeg", "x", "signal", "signals", "epochs", "trials"}
_NOT_EEG_WORDS = {"emg", "eog", "ecg", "acc", "aux", "info"}
# Two signals whose names differ in these words are different recordings.
_ID_WORDS = TRAIN_TEST_WORDS | {
    *("run", "block"),
    *("session", "sess", "ses", "day"),
    *("subject", "sub", "s", "p"),
}
_MIN_SAMPLES = 32  # A shorter array is a signal only if its name says so.


def find_recordings(
    variables: dict[str, Any], path: Path, config: Files
) -> tuple[list[ArrayRecording], list[str]]:
    """Find a file's signals, and the variables that belong to each.

    Args:
        variables: The file's values by name.
        path: The file.
        config: The data settings. `variables.signal` may choose the signals.

    Returns:
        The recordings, and a list with a note if some other large array is not read.

    Raises:
        NotARecording: If no variable is a signal.
    """
    variables = _stack_channel_variables(variables)
    arrays = [name for name, value in variables.items() if _may_be_signal(name, value, config)]
    signals, were_guessed = _choose_signals(variables, arrays, path, config)
    recordings = _pair_with_variables(signals, variables, path, config)
    others = [name for name in variables if name not in signals]
    # If the config names a variable of labels, keep only the signals that those labels describe.
    recordings = _keep_signals_of_requested_labels(recordings, others)
    if not config.variable_for("signal"):
        # A file may have the same EEG twice, such as raw and cleaned. Only one version is read.
        recordings = _drop_duplicates(recordings, were_guessed)

    # An array that is not read is reported only if it is large enough to be a signal.
    min_size = min(_total_size(recording.signal) for recording in recordings) / 10
    read = {recording.signal_name for recording in recordings}
    unread = [n for n in arrays if _total_size(variables[n]) > min_size and n not in read]
    notes = []
    if unread:
        names = format_list(map(repr, unread), 8)
        if len(unread) == 1:
            advice = f"the array {names} is not read. To read it as the signal"
        else:
            advice = f"the arrays {names} are not read. To read one of them as the signal"
        notes.append(f"{advice}, set data.variables.signal to its name.")
    return [run for recording in recordings for run in _split_into_runs(recording)], notes


def _pair_with_variables(
    signals: list[str], variables: dict[str, Any], path: Path, config: Files
) -> list[ArrayRecording]:
    """Make a recording of each signal, with all variables except those named for another signal.

    For example, `X_train` gets `y_train` and `fs`, but not `y_test`.
    """
    common_words = set.intersection(*(set(split_words(name)) for name in signals))
    # For the signals `X_train` and `X_test`, these words are ("train",) and ("test",).
    distinguishing_words_by_signal = {
        name: tuple(word for word in split_words(name) if word not in common_words)
        for name in signals
    }
    # A tag is a word that says which signal a variable is for, such as `train` in `y_train`. Words
    # that only mean "signal", such as `eeg`, are not tags.
    all_tags = TRAIN_TEST_WORDS.union(*distinguishing_words_by_signal.values()) - _SIGNAL_WORDS
    others = {
        name: value
        for name, value in variables.items()
        if name not in distinguishing_words_by_signal
    }
    tags_by_variable = {name: set(split_words(name)) & all_tags for name in others}
    # A rate or a list of channels that the user named serves every signal.
    shared_names = (config.variable_for("sfreq"), config.variable_for("channels"))

    recordings = []
    for signal_name in signals:
        # A variable belongs to this signal if the signal's name has all of the variable's tags.
        signal_words = set(split_words(signal_name))
        own_variables = {
            name: value
            for name, value in others.items()
            if name in shared_names or tags_by_variable[name].issubset(signal_words)
        }
        # A signal's name may state the class of all its trials, as `eeg_left` does beside
        # `eeg_right`. A name that contains a class name from `data.events` does so too.
        own_words = distinguishing_words_by_signal[signal_name]
        differs_by_class_word = len(signals) > 1 and _suggests_class(" ".join(own_words), config)
        contains_event_name = bool(_event_names_in(signal_name, config))
        recording = ArrayRecording(
            signal_name=signal_name,
            signal=variables[signal_name],
            variables=own_variables,
            path=path,
            config=config,
            distinguishing_words=own_words,
            signal_name_is_label=differs_by_class_word or contains_event_name,
        )
        recordings.append(recording)
    return recordings


def _keep_signals_of_requested_labels(
    recordings: list[ArrayRecording], variable_names: list[str]
) -> list[ArrayRecording]:
    """If the user chose a variable of labels, drop the recordings that it does not belong to.

    The user chooses with `data.variables.labels`, or with its other name `data.label_column`. For
    example, `test.y` keeps the signal `test.x`, and drops `train.x`. If the choice is not one of
    `variable_names`, all recordings are kept.
    """
    requested = (recordings[0].config.variable_for("labels") or "").lower()
    labels_name = next((name for name in variable_names if name.lower() == requested), None)
    if labels_name is None:
        return recordings
    # Each recording has only the variables whose names fit its signal, so `train.x` lacks `test.y`.
    kept = [recording for recording in recordings if labels_name in recording.variables]
    if not kept:
        signals = format_list(repr(recording.signal_name) for recording in recordings)
        raise UserError(
            f"{recordings[0].path}: you chose the variable '{labels_name}' as the labels, but its "
            f"name suggests that it does not contain the labels of {signals}. No other array was "
            "selected as the signal. Choose a signal and labels that belong together, with "
            "data.variables.signal and data.variables.labels."
        )
    return kept


def _stack_channel_variables(variables: dict[str, Any]) -> dict[str, Any]:
    """Combine variables that are single channels, such as `C3` and `C4`, into one array.

    The result has the variables `signal` and `ch_names` in their place. If the file does not store
    its channels separately, `variables` is returned unchanged.
    """
    channels = {
        name: value
        for name, value in variables.items()
        if is_clearly_electrode(field_name(name)) and isinstance(value, np.ndarray)
    }
    shapes = {channel.shape for channel in channels.values()}
    if len(channels) < 2 or len(shapes) > 1 or max(shapes.pop(), default=0) < _MIN_SAMPLES:
        return variables
    others = {name: value for name, value in variables.items() if name not in channels}
    names = [field_name(name) for name in channels]
    return {"signal": np.stack(list(channels.values()), axis=-2), "ch_names": names} | others


def _may_be_signal(name: str, value: Any, config: Files) -> bool:
    """Return whether a variable is a numeric matrix, or a list of them, that could be a signal."""
    items = value if isinstance(value, list) else [value]
    items = [item for item in items if _total_size(item)]
    if not items or not all(isinstance(item, np.ndarray) and is_numeric(item) for item in items):
        return False
    if any(np.squeeze(item).ndim < 2 for item in items) or name == config.variable_for("labels"):
        return False
    if config.variable_for("signal"):  # The user's choice is looked up later among all matrices.
        return True
    is_named_like_signal = suggests_role(name, "signal")
    is_named_like_labels = suggests_role(name, "labels")
    if is_named_like_signal and is_named_like_labels:
        # The name `y` can mean either. A signal has far more distinct values than labels have.
        n_distinct_values = len(np.unique(items[0][:1000]))
        return n_distinct_values > 50
    if is_named_like_labels:
        return False
    return is_named_like_signal or max(items[0].shape) >= _MIN_SAMPLES


def _is_small_array(value: Any) -> bool:
    """Return whether `value` is an array with no axis longer than `MAX_CHANNELS`."""
    return isinstance(value, np.ndarray) and max(value.shape) <= MAX_CHANNELS


def _total_size(value: Any) -> int:
    """Count the elements of an array, or of all arrays in nested lists."""
    return sum(map(_total_size, value)) if isinstance(value, list) else np.size(value)


def _choose_signals(
    variables: dict[str, Any], arrays: list[str], path: Path, config: Files
) -> tuple[list[str], bool]:
    """Choose the signals among the variable names in `arrays`.

    The second result says whether the signals were only guessed. It is False if the user chose
    them, or if they have usual names such as `eeg`.
    """
    requested = (config.variable_for("signal") or "").lower()
    if requested:
        globs = requested, f"*.{requested}"
        matches = [name for name in arrays if any(fnmatchcase(name.lower(), g) for g in globs)]
        if not matches:
            raise SettingMismatchError(
                f"data.variables.signal: {path} has no array '{requested}' that can be a signal. "
                "Choose a numeric array with 2 or more dimensions. The file contains "
                f"{_describe_variables(variables)}.",
                "variables.signal",
            )
        return natural_order(matches), False

    named = _arrays_named_like_signals(arrays)
    if named:
        return named, False
    # Pickled variables are never opened, for safety. Tell the user if one seems to be the signal.
    for name, value in variables.items():
        if value is UNOPENED_PICKLE and (len(variables) == 1 or suggests_role(name, "signal")):
            raise pickle_error(path, name)
    # The BioSig toolbox for MATLAB saves a header with small matrices that are not signals.
    has_biosig_header = any(name.endswith("EVENT.POS") for name in variables)
    if has_biosig_header:
        arrays = [name for name in arrays if not _is_small_array(variables[name])]
    if not arrays:
        raise _no_signal_error(variables, path)
    return _guess_signals(arrays, config), True


def _arrays_named_like_signals(arrays: list[str]) -> list[str]:
    """Return the names in `arrays` that most clearly mean a signal, such as `data` or `eeg`.

    Only the most usual of the names are returned, so `data` wins over `samples`. The exception is a
    name with a word such as `train` or `test`: `samples_test` is returned beside `data`.
    """
    # A lower rank is a more usual name. `eeg_train_2` gets the same rank as `eeg`.
    numbers = {word for name in arrays for word in split_words(name) if word.isdigit()}
    ranks = {}
    for name in arrays:
        rank = name_rank(name, "signal", ignored=TRAIN_TEST_WORDS | numbers)
        if rank is not None:
            ranks[name] = rank
    best = min(ranks.values(), default=None)
    return [
        name
        for name, rank in ranks.items()
        if rank == best or TRAIN_TEST_WORDS & set(split_words(field_name(name)))
    ]


def _guess_signals(arrays: list[str], config: Files) -> list[str]:
    """Guess which of the names in `arrays` are signals, when none is a usual name for a signal.

    Names with a word such as `emg` are avoided. Names such as `my_eeg` are preferred, and so are
    names that mention an imagery class, such as `left_trials`.
    """
    arrays = [name for name in arrays if not _NOT_EEG_WORDS & set(split_words(name))] or arrays
    names_with_label = [name for name in arrays if _event_names_in(name, config)]
    if not names_with_label:  # No name is in `data.events`, so try common words such as `left`.
        names_with_label = [name for name in arrays if _suggests_class(name, config)]
    likely = []
    for name in arrays:
        # Only the part after the last dot counts here, because `eeg.weights` is not a signal.
        has_signal_word = bool(_SIGNAL_WORDS & set(split_words(field_name(name))))
        if has_signal_word or name in names_with_label:
            likely.append(name)
    return likely or arrays


def _no_signal_error(variables: dict[str, Any], path: Path) -> UserError:
    """Return the error to raise for a file that contains no signal.

    It is usually a `NotARecording`, which lets the caller skip the file and read the others.
    """
    if "classlabel" in variables:
        return NotARecording(
            f"{path} is a label file: it contains 'classlabel', but no EEG. Use the GDF file with "
            "the same name, or a MAT file with the variables 'data' and 'label'."
        )
    message = (
        f"{path} has no array of signals. A signal must be a numeric array with 2 or more "
        "dimensions, such as (channel, time), but the file contains only "
        f"{_describe_variables(variables)}."
    )
    # The usual names of a signal are ranked from the likeliest, and rank 0 is the name `data`.
    has_variable_called_data = any(name_rank(name, "signal") == 0 for name in variables)
    if has_variable_called_data:  # It was meant as a recording, so skipping would hide a mistake.
        return UserError(message)
    return NotARecording(message)


def _describe_variables(variables: dict[str, Any]) -> str:
    """List the first few variables with their shapes, for a message."""
    descriptions = []
    for name, value in variables.items():
        if isinstance(value, list):
            descriptions.append(f"{name} ({len(value)} cells)")
        elif isinstance(value, np.ndarray) and value.ndim:
            descriptions.append(f"{name} {value.shape}")
        else:
            descriptions.append(name)
    return format_list(descriptions, 12)


def _event_names_in(name: str, config: Files) -> list[str]:
    """Return the event names in `data.events` that occur as whole words in the variable's `name`.

    For example, the event `left` occurs in `eeg_left`, but not in `leftover`. Events that are
    numbers are ignored.
    """
    padded_name = f" {' '.join(split_words(name))} "
    return [
        entry
        for entry in config.markers
        if not entry.lstrip("-").isdigit() and f" {' '.join(split_words(entry))} " in padded_name
    ]


def _suggests_class(name: str, config: Files) -> bool:
    """Return whether a variable's `name` suggests that all its trials have the same class.

    The result is True if the name contains one of the event names in `data.events`, or a word such
    as `left` or `class`.
    """
    words = set(split_words(name))
    return bool(_event_names_in(name, config) or words & CLASS_WORDS or "class" in words)


def _drop_duplicates(recordings: list[ArrayRecording], were_guessed: bool) -> list[ArrayRecording]:
    """Keep only the first of several signals that may be versions of the same recording.

    For example, a file may contain a raw and a cleaned signal. Using both would put the same trials
    into training and testing, and inflate the scores. If the signals `were_guessed`, because none
    has a usual name such as `eeg`, a `UserError` asks the user to choose instead.
    """
    kept: dict[tuple[str, ...], ArrayRecording] = {}
    for recording in recordings:
        first = kept.setdefault(_duplicate_key(recording), recording)
        if first is not recording and were_guessed:
            raise UserError(
                f"{recording.path}: both '{first.signal_name}' and '{recording.signal_name}' may "
                f"be the signal. Choose one, as in data.variables.signal={first.signal_name}. To "
                "read several arrays, use a pattern with *, as in 'data.variables.signal=run*'."
            )
    distinct = list(kept.values())
    if len(distinct) == 1:
        # Words such as `raw` in `eeg_raw` told the signals apart. A single signal needs none.
        return [replace(distinct[0], distinguishing_words=())]
    return distinct


def _duplicate_key(recording: ArrayRecording) -> tuple[str, ...]:
    """Return a key that is equal for two signals that may be versions of the same EEG.

    For example, the signals `train_raw` and `train_clean` get the key ("train",), but `test_raw`
    gets ("test",). The key has the words of the name that identify a subject, session, run,
    train/test part or class. If the name has none, the signal's labels are the key.
    """
    words = recording.distinguishing_words  # Words that are in every signal's name are left out.
    id_words = tuple(word for word in words if word in _ID_WORDS or word.isdigit())
    if recording.signal_name_is_label:  # `eeg_left` and `eeg_right` must get different keys.
        # Use the class names from the config that occur in the name. If none does, use `words`.
        label_words = _event_names_in(recording.signal_name, recording.config) or words
        return (*id_words, *label_words)
    if id_words:
        return id_words
    label_names = recording.candidate_names("labels")
    return (str(recording.variables[label_names[0]]),) if label_names else ()


def _split_into_runs(recording: ArrayRecording) -> Iterator[ArrayRecording]:
    """Yield a recording for each EEG run if the signal is a list of runs, or else `recording`.

    A list of matrices could be trials or runs. The matrices are runs only if there are more labels
    or onsets than matrices. Arrays with three axes are always runs.
    """
    if not isinstance(recording.signal, list):
        yield recording
        return
    n_matrices = len(recording.signal)
    lists_with_item_per_matrix = {
        name: values
        for name, values in recording.variables.items()
        if isinstance(values, list) and len(values) == n_matrices
    }
    event_names = recording.candidate_names("labels") + recording.candidate_names("onsets")
    # Find the lists of labels or onsets. The name `time` may mean onsets too, but it is left out:
    # with a value for every sample, it would make trials look like runs with many events.
    event_lists = [
        lists_with_item_per_matrix[name]
        for name in event_names
        if name in lists_with_item_per_matrix and name not in recording.candidate_names("time")
    ]
    has_several_events_each = event_lists and _total_size(event_lists[0]) > n_matrices
    if max(map(np.ndim, recording.signal)) == 2 and not has_several_events_each:
        yield recording
        return
    # A list of channel names or class names may happen to be as long as the list of runs.
    lists_to_split = {
        name: values
        for name, values in lists_with_item_per_matrix.items()
        if not _is_list_of_names(values)
    }
    for index, signal in enumerate(recording.signal):
        if _total_size(signal):
            variables_of_run = {name: values[index] for name, values in lists_to_split.items()}
            run_number = str(index + 1)
            yield replace(
                recording,
                signal=signal,
                variables=recording.variables | variables_of_run,
                # The run's number becomes a part of the recording's name, as in `train_2`.
                distinguishing_words=(*recording.distinguishing_words, run_number),
                chosen_variables={},  # Each run chooses its own variables for labels and so on.
            )


def _is_list_of_names(values: list[Any]) -> bool:
    return as_array(values).dtype.kind == "U" and all(map(np.isscalar, values))
