"""Which of a file's variables may hold what, going by their names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Content, as_text, named_row, words
from mi_lightning.errors import UserError

# For each role, the likeliest first. Each is matched to a name's words, run together.
_NAMES = {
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
    "start": "tmin xmin (t0|tstart|(epoch|trial|window)start)(s|sec)?",
    "cue": r"cue(time)? (cue|trigger|stim|stimulus)(at|onset|sample)(s|sec)? "
    "pre(trigger|stim|stimulus|cue)(samples)?",
    "unit": "units? physdim yunit",
    "rejected": r"art[ie]facts?(selection)? bad(trials?)?",
    "subject": "subjects? subjectids?",
    "session": "sessions?",
    "run": "runs?",
}
_FORMS = {role: [re.compile(form) for form in forms.split()] for role, forms in _NAMES.items()}
SPLITS = frozenset(
    "train training test testing val valid validation eval evaluation calib calibration".split()  # noqa: SIM905
)
_HISTORY = re.compile(r"(?i)(^|\.)(ur\w+|cfg|etc|reject|grad)\.")  # of EEGLAB and FieldTrip
OF_EVENTS = re.compile(r"(?i)(^|\.)events?\.")
_COUNT = re.compile(r"(n|nb|nr|no|num|number|total)(of)?(class|label|cond|event|mark|trig)")
_OF_CHANNELS = re.compile(r"(?i)chan|elec|(^|[._])ch_")


def leaf(name: str) -> str:
    return name.rpartition(".")[2]


def rank(name: str, role: str, ignored: frozenset[str] = SPLITS) -> int | None:
    """How likely a variable of this name has the role: 0 is the likeliest."""
    spelt = words(leaf(name))
    keys = {"".join(spelt), "".join(word for word in spelt if word not in ignored)}
    return next((i for i, form in enumerate(_FORMS[role]) if any(map(form.fullmatch, keys))), None)


def as_array(value: Any) -> np.ndarray:
    """A cell array of single values is a vector. Anything ragged is empty."""
    if isinstance(value, list) and all(np.isscalar(v) or _is_empty(v) for v in value):
        value = [np.nan if _is_empty(item) else item for item in value]
    try:
        array = np.squeeze(value)
    except ValueError:
        return np.empty(0)
    return array if array.dtype.kind in "biufUS" else np.empty(0)


def texts(values: np.ndarray) -> list[str]:
    return [as_text(value) for value in values.ravel().tolist()]


def is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiu"


def _holds_codes(values: np.ndarray) -> bool:
    if values.ndim == 2 and values.shape[1] in (2, 3) and is_numeric(values):
        rises = bool((np.diff(values[:, 0].astype(float)) > 0).all())
        return rises and any(map(_holds_codes, values.T[1:]))
    whole = values.ndim == 1 and not (is_numeric(values) and np.any(np.nan_to_num(values) % 1))
    return whole and 1 < len(np.unique(values)) <= min(20, values.size / 2)


def _is_count(name: str) -> bool:
    """`numClass` says how many classes there are, and `classNum` which one this is."""
    return bool(_COUNT.match("".join(words(leaf(name)))))


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, np.ndarray) and not value.size)


@dataclass
class Part:
    """One recording of a file: its signal, and the variables that may describe it."""

    name: str
    signal: Any  # an array, or a list of trials
    held: dict[str, Any]
    path: Path
    config: Files
    tag: tuple[str, ...] = ()  # the words that tell it from the file's other recordings
    of_class: bool = False  # its name is a class's
    taken: dict[str, str] = field(default_factory=dict)  # the variable in each role

    @property
    def first(self) -> int:
        """The number of the first sample."""
        return int(self.path.suffix.lower() in (".mat", ".set"))

    def names(self, role: str) -> list[str]:
        """The variables that may have the role, the likeliest first."""
        if wanted := self.config.named(role):
            full = [n for n in self.held if n.lower().endswith(f".{wanted.lower()}")]
            if wanted not in self.held and full:
                return sorted(full, key=self._distance)[:1]
            names = list(self.held)
            return [names[named_row(self.config, role, names, self.path, "variable")]]
        ignored = SPLITS | set(self.tag)
        ranks = {
            name: found
            for name in self.held
            if name not in self.taken.values()
            if (found := rank(name, role, ignored)) is not None
            if not _HISTORY.search(name)
            if not (OF_EVENTS if role == "channels" else _OF_CHANNELS).search(name)
        }
        return sorted(ranks, key=lambda n: (self._distance(n), ranks[n], n.count(".")))

    def candidates(self, role: str) -> Iterator[tuple[str, np.ndarray]]:
        for name in self.names(role):
            if self.held[name] is PICKLED:
                raise pickled(self.path, name)
            values = as_array(self.held[name])
            # `classes` may hold each trial's class, or each class's name.
            of_classes = role == "labels" and rank(name, "classes") is not None
            is_count = role == "labels" and values.size == 1 and _is_count(name)
            if is_count and not self.config.named(role):
                continue
            if values.size and not (of_classes and len(np.unique(values)) == values.size):
                yield name, values

    def labels(self) -> list[tuple[str, np.ndarray]]:
        """Where every event's type is `STATUS`, its value tells the classes apart."""
        wanted = self.config.markers

        def is_idle(values: np.ndarray) -> bool:
            return bool((values == values.flat[0]).all()) and as_text(values.flat[0]) not in wanted

        found = sorted(self.candidates("labels"), key=lambda found: is_idle(found[1]))
        if found or self.of_class or not all(map(_is_count, self.names("labels"))):
            return found
        # No name says so. But one variable alone may hold a few values that come back.
        coded = [(name, values) for name, values in self.unnamed() if _holds_codes(values)]
        coded = [pair for pair in coded if set(wanted) & set(texts(np.unique(pair[1])))] or coded
        return coded if len(coded) == 1 else []

    def unnamed(self) -> list[tuple[str, np.ndarray]]:
        """The variables whose names give them no role."""
        return [
            (name, as_array(value))
            for name, value in self.held.items()
            if not _HISTORY.search(name) and all(rank(name, role) is None for role in _NAMES)
        ]

    def take(self, role: str, name: str, content: Content) -> None:
        self.taken[role] = name
        content.used.add(f"variables.{role}")

    def _distance(self, name: str) -> tuple[bool, int]:
        """A table of events comes first, and then what is named like the signal."""
        shared = set(words(name)) & set(words(self.name)) - {"data", "eeg"}
        return not OF_EVENTS.search(name), -len(shared)


PICKLED = object()  # stands for a variable that was not opened


def pickled(path: Path, name: str) -> UserError:
    return UserError(
        f"{path}: '{name}' is a pickled Python object, and opening it could run code. Save it as "
        "a plain array, such as np.array(values, dtype=str)."
    )
