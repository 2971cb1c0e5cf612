"""What a folder's markers are, and settings that would make trials of them."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.checks import level
from mi_lightning.data.cutting import SLACK_SECONDS
from mi_lightning.data.formats.content import CLASS_WORDS, Content, Marker, words
from mi_lightning.data.formats.electrodes import sort_channels
from mi_lightning.data.names import channel_key, in_order
from mi_lightning.data.sources.files.channels import evident_in_place_of, likely_unit
from mi_lightning.data.sources.files.labels import (
    GDF_CUES,
    MOST_CLASSES,
    PHYSIONET_FILE,
    UNKNOWN_CUE,
    classes_in_name,
    likely_classes,
)
from mi_lightning.data.sources.files.opening import contents
from mi_lightning.data.trials import DEFAULT_SECONDS

log = logging.getLogger(__name__)
_DEVICES = {  # whose files state no rate: how many EEG channels, some names, and the rate
    "Muse": (4, ("TP9", "AF7", "AF8", "TP10"), 256),
    "Unicorn": (8, ("EEG 8", "Accelerometer X", "Gyroscope X"), 250),
}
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
    unit: str | None  # the override for it, if the file states none or a wrong one
    subject: str
    official_test: bool


def survey(config: Files) -> Survey:
    seen = []
    for found, content, _ in contents(config, False, []):
        signal, sfreq = content.signal, config.sfreq or content.sfreq
        if not sfreq and (usual := _usual_rate(content)):
            known = survey(config.model_copy(update={"sfreq": usual}))
            return replace(known, overrides=[*known.overrides, f"data.sfreq={usual}"])
        seconds = signal.shape[-1] / sfreq if sfreq and signal.ndim == 2 else None
        if not sfreq and not content.markers and signal.ndim == 2:
            seconds = signal.shape[-1] / 256  # enough to tell a long block from a trial
        whole = [Marker(found.names["label"], 0, seconds)] if "label" in found.names else []
        seen.append(
            _Seen(
                found.name,
                whole or content.markers,
                sfreq,
                seconds,
                _unit(content),
                found.names["subject"],
                found.official_test,
            )
        )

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
    overrides += ["protocol=cross_session"] * _holds_out_sessions(seen, classes)
    return Survey({text: counts[text] for text in in_order(counts)}, overrides, from_names)


def _usual_rate(content: Content) -> int | None:
    names = content.channels or []
    eeg = sort_channels(names, None, None)[0]
    for device, (count, telling, sfreq) in _DEVICES.items():
        if len(eeg) == count and set(map(channel_key, telling)) <= set(map(channel_key, names)):
            log.warning(
                f"No rate is stated. The channels are a {device}'s, which records at {sfreq} Hz: "
                "change data.sfreq if yours did not."
            )
            return sfreq
    return None


def _unit(content: Content) -> str | None:
    eeg = list(range(content.signal.shape[-2]))
    eeg = sort_channels(content.channels, content.kinds, None)[0] if content.channels else eeg
    stated = np.broadcast_to(content.microvolts, content.signal.shape[-2])[eeg]
    amplitude = level(content.signal, eeg)[0]
    if np.isnan(stated).all():
        return f"data.unit={unit}" if (unit := likely_unit(amplitude)) else UNKNOWN_UNIT
    unit = evident_in_place_of(float(np.nanmedian(stated)), amplitude)
    return unit and f"data.unit={unit}"


def _holds_out_sessions(seen: list[_Seen], classes: dict[str, str]) -> bool:
    """Whether every subject has labelled sessions both for training and for testing."""
    wanted = {*classes, UNKNOWN_CUE}
    kinds = {(f.subject, f.official_test) for f in seen if any(m.text in wanted for m in f.markers)}
    return len(kinds) == 2 * len({file.subject for file in seen})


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
    if len(kept) > 2 and counts["0"] >= sum(counts[text] for text in kept if text != "0") - 1:
        kept = [text for text in kept if text != "0"]  # the pauses between trials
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
    room, blocks, lasts = [], [], []
    for file in (file for file in seen if file.seconds):
        assert file.seconds
        cues = [Marker("", 0, file.seconds)] if from_names else file.markers
        cues = [cue for cue in cues if from_names or cue.text in classes]
        onsets = sorted({*(cue.onset for cue in cues), file.seconds})
        room += [after - before for before, after in pairwise(onsets)]
        lasts += room[-1:]
        blocks += [c.duration for c in cues if c.duration and c.text not in GDF_CUES]
    if config.tmax is not None or config.window or not room:
        return []
    if blocks and np.median(blocks) >= (2 if from_names else 3) * DEFAULT_SECONDS:
        return ["data.window=2"]
    if any(file.sfreq is None for file in seen):  # the length was a guess
        return []
    usual = np.percentile(room, 50, method="lower")
    seconds = min(
        [*(each for each in room if each >= 0.8 * usual), *sorted(blocks)[len(blocks) // 10 :][:1]]
    )
    # Markers jitter, but a trial that passes the end of its file is lost.
    ends = (last + 1e-6 for last in lasts if last >= 0.8 * usual)
    seconds = min([seconds + SLACK_SECONDS * (seconds > 1), *ends])
    tmax = min(int(10 * seconds) / 10, DEFAULT_SECONDS)
    return [f"data.tmax={max(tmax, config.tmin + 0.1):g}"]
