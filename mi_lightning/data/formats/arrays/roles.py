"""This module guesses from its name what each variable in a data file holds, such as labels.

What a variable holds is called its role. The sampling rate is another example.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, as_text, index_for_role, split_words
from mi_lightning.errors import UserError

# These are the usual variable names for each role, the likeliest first. Each is a regular
# expression, and spaces separate them. A name is matched in lower case, without its punctuation.
_ROLE_NAMES = {
    "signal": r"data x eeg signal signals epochs trials eegdata rawdata raw(eeg)?(data|signals?)? "
    "eeg(signals?|epochs|trials|raw) cnt s samples trial epo smt sig timeseries y",
    "labels": "label labels y classlabel target targets class markers marker events stim trigger "
    r"y(dec|true) trig(ger)?s? stims stimul(i|us|ations?)(codes?)? trialinfo attribute conditions? "
    r".*(labels?|classes|class|conditions?) target(number|code|id)s? "
    r"(event|trial|cue|marker|trigger)?(typ|type|code|value|desc|description|id|name)s? "
    r"mark mrk cues? tasks? .*(events?|markers?|triggers?)",
    "onsets": r".*onsets?.* pos .*(latency|latencies|positions?) "
    r"(trial|cue|event|stim|marker|trig|trigger)s?(start|time|sample|idx|index|indices|pos).* "
    r"trials? trig t cues? starts?.* samples? times? timestamps?",
    "sfreq": r"sfreq fs srate samplingrate samplerate samplingfrequency fsample sr "
    r"(eeg)?(s|samp|sample|sampling)(rate|freq|frequency)(hz)? (eeg)?fs(amp|hz|eeg)? sf",
    "channels": r"chnames channels channelnames (eeg)?(ch|chan|channel|electrode|elec|sensor)s?"
    r"(names?|labels?|list|locs)? clab montage labels? names?",
    "classes": r"classnames? classes labelnames? attributename (condition|event|target)names",
    "time": r"times? t (sample)?time(s|stamps?|vec|vector|axis|points|ms|sec)? ts",
    "trial_start": "tmin xmin (t0|tstart|(epoch|trial|window)start)(s|sec)?",
    "cue": r"cue(time)? (cue|trigger|stim|stimulus)(at|onset|sample)(s|sec)? "
    "pre(trigger|stim|stimulus|cue)(samples)?",
    "unit": "units? physdim yunit",
    "bad_trial_flags": r"art[ie]facts?(selection)? bad(trials?)?",
    "subject": "subjects? subjectids?",
    "session": "sessions?",
    "run": "runs?",
}
_ROLE_PATTERNS = {role: list(map(re.compile, names.split())) for role, names in _ROLE_NAMES.items()}
TRAIN_TEST_WORDS = frozenset(
    "train training test testing val valid validation eval evaluation calib calibration".split()  # noqa: SIM905
)
# EEGLAB and FieldTrip keep the history of a recording in these structs.
_TOOLBOX_HISTORY_FIELD = re.compile(r"(?i)(^|\.)(ur\w+|cfg|etc|reject|grad)\.")
EVENT_FIELD = re.compile(r"(?i)(^|\.)events?\.")
_CHANNEL_FIELD = re.compile(r"(?i)chan|elec|(^|[._])ch_")
_COUNT_NAME = re.compile(r"(n|nb|nr|no|num|number|total)(of)?(class|label|cond|event|mark|trig)")
_MAX_LABEL_CODES = 20

# This stands for a variable that was not opened, because it is a pickle.
UNOPENED_PICKLE = object()
NamedArray = tuple[str, np.ndarray]


def pickle_error(path: Path, name: str) -> UserError:
    """Return the error to raise when the variable `name` of `path` is needed, but is a pickle."""
    return UserError(
        f"{path}: '{name}' is a pickled Python object. It is not opened, because that could run "
        f"harmful code. Save '{name}' as a plain array, such as np.array(values, dtype=str)."
    )


def field_name(name: str) -> str:
    """Return the last part of a dotted `name`: `HDR.EVENT.POS` gives `POS`."""
    return name.rpartition(".")[2]


def name_rank(name: str, role: str, ignored: frozenset[str] = TRAIN_TEST_WORDS) -> int | None:
    """Rank how well a variable's name suggests a role, which is what the variable is for.

    Args:
        name: The variable's name. Only the part after the last dot counts.
        role: A role such as "signal", "labels" or "sfreq".
        ignored: Extra words that are allowed in the name, such as `train` in `train_labels`.

    Returns:
        0 for the likeliest name, a higher number for a less likely one, and None for no match.
    """
    words = split_words(field_name(name))
    keys = {"".join(words), "".join(word for word in words if word not in ignored)}
    for rank, pattern in enumerate(_ROLE_PATTERNS[role]):
        if any(pattern.fullmatch(key) for key in keys):
            return rank
    return None


def suggests_role(name: str, role: str) -> bool:
    """Return whether `name` is a usual variable name for a `role`, as `y` is for "labels"."""
    return name_rank(name, role) is not None


def as_array(value: Any) -> np.ndarray:
    """Convert a variable's `value` to an array of numbers or text, without axes of length 1.

    A MATLAB cell array (read as a list) of single values becomes a vector, with NaN for its empty
    cells. A list whose items differ in length, or a value of any other type, becomes an empty
    array.
    """
    if isinstance(value, list) and all(np.isscalar(item) or _is_empty(item) for item in value):
        value = [np.nan if _is_empty(item) else item for item in value]
    try:
        array = np.squeeze(value)
    except ValueError:
        return np.empty(0)
    return array if array.dtype.kind in "biufUS" else np.empty(0)


def as_texts(values: np.ndarray) -> list[str]:
    """Flatten `values`, and convert each value to a string with `as_text`."""
    return [as_text(value) for value in values.ravel().tolist()]


def is_numeric(values: np.ndarray) -> bool:
    """Return whether `values` contains integers or floats. Booleans do not count."""
    return values.dtype.kind in "fiu"


def _looks_like_labels(values: np.ndarray) -> bool:
    """Return whether `values` is a vector of a few repeated codes, or rows of (onset, code)."""
    if values.ndim == 2 and values.shape[1] in (2, 3) and is_numeric(values):
        onsets_increase = bool((np.diff(values[:, 0].astype(float)) > 0).all())
        other_columns = values.T[1:]
        return onsets_increase and any(_looks_like_labels(column) for column in other_columns)
    if values.ndim != 1:
        return False
    has_fractions = is_numeric(values) and np.any(np.nan_to_num(values) % 1 != 0)
    if has_fractions:
        return False
    n_distinct = len(np.unique(values))
    values_repeat = n_distinct <= values.size / 2
    return 1 < n_distinct <= _MAX_LABEL_CODES and values_repeat


def _is_named_like_count(name: str) -> bool:
    """Return whether a variable's name means a count, such as `numClass` or `n_events`.

    `classNum` does not, because it means the number that identifies a class.
    """
    return bool(_COUNT_NAME.match("".join(split_words(field_name(name)))))


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, np.ndarray) and not value.size)


@dataclass
class ArrayRecording:
    """One EEG signal in a file of arrays, with the variables that may hold its labels and so on.

    Attributes:
        signal_name: The name of the signal's variable.
        signal: An array, or a list of trials.
        variables: The other variables that may belong to this signal, by name.
        path: The file.
        config: The data settings.
        distinguishing_words: The words of `signal_name` that not all signals in the file share.
            For `X_train` beside `X_test`, this is ("train",).
        signal_name_is_label: Whether the signal has a name such as `left_hand`, which is then the
            label of all its trials.
        chosen_variables: The name of the variable that was chosen for each role so far.
    """

    signal_name: str
    signal: Any
    variables: dict[str, Any]
    path: Path
    config: Files
    distinguishing_words: tuple[str, ...] = ()
    signal_name_is_label: bool = False
    chosen_variables: dict[str, str] = field(default_factory=dict)

    @property
    def first_index(self) -> int:
        """Return the index of an array's first element: 1 in a MATLAB file, and 0 otherwise."""
        return 1 if self.path.suffix.lower() in (".mat", ".set") else 0

    def candidate_names(self, role: str) -> list[str]:
        """Return the names of the unused variables that may have a `role`, the likeliest first.

        A role is what a variable is for, such as "labels" or "sfreq". If the user chose a variable
        for the role in `data.variables`, only that name is returned.
        """
        requested = self.config.variable_for(role)
        if requested:
            return [self._requested_variable(role, requested)]
        # Some words only say which signal a variable is for, as in `y_train` or `y_run2`. They are
        # ignored, so that those names match like `y`.
        ignored_words = TRAIN_TEST_WORDS | set(self.distinguishing_words)
        # When looking for channel names, exclude names about events, such as `event.labels`. For
        # any other role, exclude names about channels, such as `channels.labels`.
        excluded_names = EVENT_FIELD if role == "channels" else _CHANNEL_FIELD
        ranks = {}
        for name in self.variables:
            is_used = name in self.chosen_variables.values()
            is_processing_log = _TOOLBOX_HISTORY_FIELD.search(name)  # Such as EEGLAB's `etc.*`.
            if is_used or is_processing_log or excluded_names.search(name):
                continue
            rank = name_rank(name, role, ignored_words)
            if rank is not None:
                ranks[name] = rank
        # Prefer a variable related to the signal, then a more usual name, then less nesting.
        return sorted(
            ranks,
            key=lambda name: (self._name_distance_from_signal(name), ranks[name], name.count(".")),
        )

    def candidates_for(self, role: str) -> Iterator[NamedArray]:
        """Yield the name and the values of each variable that may have a `role`, such as "labels".

        The likeliest variable comes first, and empty variables are skipped. When looking for
        labels, a variable is also skipped if it only counts the classes or names each of them once.

        Raises:
            UserError: On reaching a variable that is a pickled Python object, which is unsafe to
                open.
        """
        for name in self.candidate_names(role):
            if self.variables[name] is UNOPENED_PICKLE:
                raise pickle_error(self.path, name)
            values = as_array(self.variables[name])
            if values.size and not (role == "labels" and self._only_lists_classes(name, values)):
                yield name, values

    def label_candidates(self) -> list[NamedArray]:
        """Return the name and the values of each variable that may be the labels, likeliest first.

        A variable whose values are all equal comes last, unless that value is in `data.events`. For
        example, if `event.type` is always `STATUS`, then `event.value` is more likely the labels.
        """
        codes_in_config = self.config.markers  # These are the codes and names in `data.events`.

        def is_uninformative(candidate: NamedArray) -> bool:
            """Return whether the variable has only one value, which `data.events` does not list."""
            _, values = candidate
            first = values.flat[0]
            return bool((values == first).all()) and as_text(first) not in codes_in_config

        found_by_name = sorted(self.candidates_for("labels"), key=is_uninformative)
        if found_by_name:
            return found_by_name
        if self.signal_name_is_label:  # A signal called `left_hand` needs no labels.
            return []
        # `candidates_for` skips unusable variables, such as empty ones. `candidate_names` does not.
        for name in self.candidate_names("labels"):
            if not _is_named_like_count(name):  # A count, such as `n_classes`, is never the labels.
                # This variable was meant as the labels, so a guess at another is probably wrong.
                return []
        return self._guess_labels_from_values()

    def _guess_labels_from_values(self) -> list[NamedArray]:
        """Return a list with the one variable whose values look like labels, or [] if unclear.

        If several variables look like labels, the user's class codes decide. For example, with
        `'data.events={left:7,right:8}'`, the variable that contains a 7 or an 8 is chosen.
        """
        codes_in_config = set(self.config.markers)  # This is {"7", "8"} in the example.
        look_like_labels = [
            (name, values)
            for name, values in self.unrecognised_variables()
            if _looks_like_labels(values)
        ]
        with_code_from_config = [
            (name, values)
            for name, values in look_like_labels
            if codes_in_config & set(as_texts(np.unique(values)))
        ]
        guesses = with_code_from_config or look_like_labels
        return guesses if len(guesses) == 1 else []

    def unrecognised_variables(self) -> list[NamedArray]:
        """Return the name and the values of each variable whose name is not recognised.

        Such a name is not a usual name for the signal, the labels, the sampling rate or anything
        else that is read from a file.
        """
        return [
            (name, as_array(value))
            for name, value in self.variables.items()
            if not _TOOLBOX_HISTORY_FIELD.search(name)
            and not any(suggests_role(name, role) for role in _ROLE_NAMES)
        ]

    def use_variable_for(self, role: str, name: str, content: Content) -> None:
        """Record that the variable `name` is used for a `role`, such as "labels".

        The setting `data.variables.<role>` is also marked as used in `content`, so that the user is
        not told that it had no effect.
        """
        self.chosen_variables[role] = name
        content.used_settings.add(f"variables.{role}")

    def _requested_variable(self, role: str, requested: str) -> str:
        """Return the full name of the variable that the user chose for a `role`, such as "labels".

        The user may omit the names of the MATLAB structs that contain the variable. For example,
        `POS` finds `HDR.EVENT.POS`.
        """
        in_structs = [n for n in self.variables if n.lower().endswith(f".{requested.lower()}")]
        if requested not in self.variables and in_structs:
            # If `train.y` and `test.y` both match, the signal `train.x` gets `train.y`.
            return min(in_structs, key=self._name_distance_from_signal)
        names = list(self.variables)
        # `index_for_role` reads `requested` from the config again, and raises if the file lacks it.
        return names[index_for_role(self.config, role, names, self.path, "variable")]

    def _only_lists_classes(self, name: str, values: np.ndarray) -> bool:
        """Return whether a variable is only the number of classes, or a list of their names."""
        is_count = values.size == 1 and _is_named_like_count(name)
        # A variable that the user chose as the labels is trusted, even if it looks like a count.
        if is_count and not self.config.variable_for("labels"):
            return True
        # `classes` may hold each trial's class, or each class's name once.
        return suggests_role(name, "classes") and len(np.unique(values)) == values.size

    def _name_distance_from_signal(self, name: str) -> tuple[bool, int]:
        """Return a sort key that puts first the variables that most likely describe this signal.

        The fields of a struct called `event` or `events` come first. Then come the names that share
        the most words with the signal's name: for `X_train`, `y_train` comes before `y`.
        """
        signal_words = set(split_words(self.signal_name)) - {"data", "eeg"}
        n_shared = len(signal_words & set(split_words(name)))
        is_outside_event_struct = not EVENT_FIELD.search(name)  # False sorts before True.
        return is_outside_event_struct, -n_shared
