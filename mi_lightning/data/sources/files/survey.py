"""What a folder's markers are, and settings that would make trials of them."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.checks import level
from mi_lightning.data.cutting import SLACK_SECONDS
from mi_lightning.data.formats.content import CLASS_WORDS, Marker, words
from mi_lightning.data.formats.electrodes import sort_channels
from mi_lightning.data.names import in_order
from mi_lightning.data.sources.files.channels import evident_in_place_of, likely_unit
from mi_lightning.data.sources.files.labels import (
    GDF_CUES,
    MOST_CLASSES,
    PHYSIONET_FILE,
    classes_in_name,
    likely_classes,
)
from mi_lightning.data.sources.files.opening import contents
from mi_lightning.data.trials import DEFAULT_SECONDS

_ENDING = re.compile(r"\.\w+(?=/[^/.]+$|$)")  # a sheet's or a struct's name may follow it
UNKNOWN_RATE = "data.sfreq=RATE_IN_HZ"
UNKNOWN_UNIT = "data.unit=V_OR_mV_OR_uV"


@dataclass(frozen=True)
class Survey:
    markers: dict[str, int]  # or the words that tell the files' names apart
    overrides: list[str]  # for the keys that the config leaves unset
    from_names: bool


@dataclass(frozen=True)
class _Seen:
    name: str
    markers: list[Marker]
    sfreq: float | None
    seconds: float | None  # None if the trials are cut already, or the rate is unknown
    unit: str | None  # the override for it, if the file states none


def survey(config: Files) -> Survey:
    seen = []
    for found, content, _ in contents(config, False, []):
        signal, sfreq = content.signal, config.sfreq or content.sfreq
        eeg = list(range(signal.shape[-2]))
        eeg = sort_channels(content.channels, content.kinds, None)[0] if content.channels else eeg
        unit = None
        if np.isnan(np.broadcast_to(content.microvolts, signal.shape[-2])[eeg]).all():
            likely = likely_unit(level(signal, eeg)[0])
            unit = f"data.unit={likely}" if likely else UNKNOWN_UNIT
        elif wrong := evident_in_place_of(
            np.nanmedian(np.broadcast_to(content.microvolts, signal.shape[-2])[eeg]),
            level(signal, eeg)[0],
        ):
            unit = f"data.unit={wrong}"
        seconds = signal.shape[-1] / sfreq if sfreq and signal.ndim == 2 else None
        if not sfreq and not content.markers and signal.ndim == 2:
            seconds = signal.shape[-1] / 256  # enough to tell a long block from a trial
        whole = [Marker(found.names["label"], 0, seconds)] if "label" in found.names else []
        seen.append(_Seen(found.name, whole or content.markers, sfreq, seconds, unit))

    counts = Counter(marker.text for file in seen for marker in file.markers if marker.text)
    classes = likely_classes(in_order(counts))
    repeated = {text: label for text, label in classes.items() if counts[text] > 1}
    classes = _cues(repeated if len(repeated) > 1 else classes, counts)
    overrides = []
    from_names = len(classes) < 2 and len(telling := _telling_words(seen, config)) > 1
    if from_names:
        counts, classes = telling, {word: word.lower() for word in telling}
    elif set(counts) == {"T0", "T1", "T2"} and not config.runs:
        runs = {int(m["run"]) for f in seen if (m := PHYSIONET_FILE.search(f.name))}
        if hands := sorted(runs & {4, 8, 12}):
            classes = {"T1": "left_hand", "T2": "right_hand"}
            overrides.append(f"data.runs=[{','.join(map(str, hands))}]")
    if 0 < len(classes) <= MOST_CLASSES:
        overrides = [_events(classes), *overrides, *_timing(seen, classes, from_names, config)]
    rates = {file.sfreq for file in seen}
    if None in rates:
        overrides.append(UNKNOWN_RATE)
    elif len(rates) > 1 and not config.resample:
        overrides.append(f"data.resample={min(filter(None, rates)):g}")
    units = {file.unit for file in seen if file.unit}
    if len(units) == 1 and not config.unit:
        overrides += units
    return Survey({text: counts[text] for text in in_order(counts)}, overrides, from_names)


def _cues(classes: dict[str, str], counts: Counter[str]) -> dict[str, str]:
    """Leaves out markers that come with every trial, such as a cross or a beep."""
    named = [counts[text] for text in classes if CLASS_WORDS & set(words(text))]
    if len(named) > 1:
        kept = [
            t
            for t in classes
            if CLASS_WORDS & set(words(t)) or min(named) / 2 < counts[t] < 1.5 * max(named)
        ]
    else:
        kept = list(classes)
        for count in sorted({counts[text] for text in classes}):
            rarer = [text for text in classes if counts[text] < 0.75 * count]
            if len(rarer) > 1 and abs(sum(counts[text] for text in rarer) / count - 1) < 0.05:
                kept = rarer
                break
    return {text: re.sub("^OVTK_GDF_(.*)", lambda m: m[1].lower(), classes[text]) for text in kept}


def _telling_words(seen: list[_Seen], config: Files) -> Counter[str]:
    """The last word of the files' paths to take a few values, each path having just one."""
    paths = [re.findall(r"[^\W\d_]+", _ENDING.sub("", f.name)) for f in seen]
    for position in range(1, min(map(len, paths)) + 1):
        found = Counter(path[-position].lower() for path in paths)
        trial = config.model_copy(update={"events": {word: [word] for word in found}})
        unique = all(len(classes_in_name(file.name, trial)) == 1 for file in seen)
        if 1 < len(found) <= MOST_CLASSES and unique:
            return found
    return Counter()


def _events(classes: dict[str, str]) -> str:
    markers: dict[str, str] = {}
    for text, label in classes.items():
        name = re.sub(r"\W+", "_", label.replace("-", "minus_", label.startswith("-"))).strip("_")
        plain = re.fullmatch(r"(?i)(?!(true|false|null|nan|inf)$)([a-z]\w*|0|[1-9]\d*)", text)
        quoted = text if plain else _quoted(text)
        if not re.fullmatch(r"(?i)(?!(true|false|null|nan|inf)$)([^\W\d]\w*|0|[1-9]\d*)", name):
            name = f"class_{name}"
        while name in markers:
            name += "_"
        markers[name] = quoted
    entries = ",".join(f"{name}:{text}" for name, text in markers.items())
    return f"data.events={{{entries}}}"


def _quoted(text: str) -> str:
    """In Hydra's grammar, a backslash is special only before a quote."""
    escaped = re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + m[2].replace('"', '\\"'), text)
    return '"' + escaped.replace("${", "\\${") + '"'


def _timing(
    seen: list[_Seen], classes: dict[str, str], from_names: bool, config: Files
) -> list[str]:
    """A trial length that most cues have room for, or windows for long blocks."""
    room, blocks = [], []
    for file in (file for file in seen if file.seconds):
        assert file.seconds
        cues = [Marker("", 0, file.seconds)] if from_names else file.markers
        cues = [cue for cue in cues if from_names or cue.text in classes]
        onsets = sorted({*(cue.onset for cue in cues), file.seconds})
        room += [after - before for before, after in pairwise(onsets)]
        blocks += [c.duration for c in cues if c.duration and c.text not in GDF_CUES]
    if config.tmax is not None or config.window or not room:
        return []
    if blocks and np.median(blocks) >= 3 * DEFAULT_SECONDS:
        return ["data.window=2"]
    if any(file.sfreq is None for file in seen):  # the length was a guess
        return []
    seconds = min(
        [np.percentile(room, 50, method="lower"), *sorted(blocks)[len(blocks) // 10 :][:1]]
    )
    tmax = min(int(10 * (seconds + SLACK_SECONDS * (seconds > 1))) / 10, DEFAULT_SECONDS)
    return [f"data.tmax={max(tmax, config.tmin + 0.1):g}"]
