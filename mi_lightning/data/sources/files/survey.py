"""What a folder's markers are, and settings that would make trials of them."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.config.pattern import compile_pattern
from mi_lightning.data.checks import amplitude_and_offset
from mi_lightning.data.cutting import SLACK_SECONDS
from mi_lightning.data.formats.content import Content, Marker
from mi_lightning.data.formats.electrodes import sort_channels
from mi_lightning.data.names import channel_key, in_order
from mi_lightning.data.sources.files.channels import evident_in_place_of, likely_unit
from mi_lightning.data.sources.files.class_survey import (
    Seen,
    classes_among_markers,
    classes_among_names,
)
from mi_lightning.data.sources.files.discovery import Found
from mi_lightning.data.sources.files.labels import (
    GDF_CUES,
    MOST_CLASSES,
    PHYSIONET_FILE,
    UNKNOWN_CUE,
)
from mi_lightning.data.sources.files.opening import contents
from mi_lightning.data.trials import DEFAULT_SECONDS
from mi_lightning.errors import listing

log = logging.getLogger(__name__)
_DEVICES = {  # whose files state no rate: how many EEG channels, some names, and the rate
    "Muse": (4, ("TP9", "AF7", "AF8", "TP10"), 256),
    "Unicorn": (8, ("EEG 8", "Accelerometer X", "Gyroscope X"), 250),
}
_KIND_AND_FORMAT = re.compile(r"([_-](raw|epo|eeg))?\.\w+(\.gz)?$")
UNKNOWN_RATE = "data.sfreq=RATE_IN_HZ"
UNKNOWN_UNIT = "data.unit=V_OR_mV_OR_uV"


@dataclass(frozen=True)
class Survey:
    markers: dict[str, int]  # or the words that tell the files' names apart
    overrides: list[str]  # for the keys that the config leaves unset
    from_names: bool


def survey(config: Files) -> Survey:
    """Read the files, and suggest the overrides that `config` lacks to make trials of them."""
    seen = []
    for found, content, _ in contents(config, False, []):
        if not (config.sfreq or content.sfreq) and (usual := _usual_rate(content)):
            known = survey(config.model_copy(update={"sfreq": usual}))
            return replace(known, overrides=[*known.overrides, f"data.sfreq={usual}"])
        seen.append(_describe(found, content, config))
    if any(marker.stage for file in seen for marker in file.markers):
        log.warning(
            "Each trial seems to have an event for each of its stages. In data.events, keep only "
            "the stage in which the task is done."
        )
    every = seen
    seen = every if config.pattern else _majority(every)

    counts = Counter(marker.text for file in seen for marker in file.markers if marker.text)
    classes = classes_among_markers(seen, counts)
    overrides = []
    from_names = False
    if len(classes) < 2:
        telling, named = classes_among_names(seen, config)
        from_names = len(telling) > 1
    if from_names:
        counts, classes, seen = telling, {word: word.lower() for word in telling}, named
    elif set(counts) == {"T0", "T1", "T2"} and not config.runs:
        runs = {int(m["run"]) for f in seen if (m := PHYSIONET_FILE.search(f.name))}
        if hands := sorted(runs & {4, 8, 12}):
            classes = {"T1": "left_hand", "T2": "right_hand"}
            overrides.append(f"data.runs=[{','.join(map(str, hands))}]")
    if 0 < len(classes) <= MOST_CLASSES:
        overrides = [_events(classes), *overrides, *_timing(seen, classes, from_names, config)]
    overrides += [] if config.pattern else _pattern(seen, every)
    overrides += _rate(seen, config)
    units = {file.unit for file in seen if file.unit}
    if len(units) == 1 and not config.unit:
        overrides += units
    overrides += ["protocol=cross_session"] * _holds_out_sessions(seen, classes)
    return Survey({text: counts[text] for text in in_order(counts)}, overrides, from_names)


def _describe(found: Found, content: Content, config: Files) -> Seen:
    signal, sfreq = content.signal, config.sfreq or content.sfreq
    seconds = None
    if sfreq and signal.ndim == 2:
        seconds = signal.shape[-1] / sfreq - (content.cue or 0)
    elif not content.markers and signal.ndim == 2:
        seconds = signal.shape[-1] / 256  # enough to tell a long block from a trial
    markers = [marker._replace(text=marker.stage or marker.text) for marker in content.markers]
    return Seen(
        path=found.name.removesuffix(f"/{content.part}"),
        name=found.name,
        markers=[Marker(found.names["label"], 0, seconds)] if "label" in found.names else markers,
        sfreq=sfreq,
        seconds=seconds,
        unit=_unit(content),
        subject=found.names["subject"],
        session=found.names["session"],
        official_test=found.official_test,
        form="cut trials" if signal.ndim == 3 else "a continuous signal",
        n_trials=len(signal) if signal.ndim == 3 else 1,
        rate_is_measured=content.rate_is_measured,
    )


def _majority(seen: list[Seen]) -> list[Seen]:
    """The continuous files or the cut ones, whichever are more."""
    forms = Counter({file.path: file.form for file in seen}.values()).most_common()
    if len(forms) < 2 or forms[0][1] == forms[1][1]:
        return seen
    kept = {file.path for file in seen if file.form == forms[0][0]}
    strays = dict.fromkeys(file.path for file in seen if file.path not in kept)
    if strays:
        log.warning(
            f"Most files hold {forms[0][0]}, so those with {forms[1][0]} are left out: "
            f"{listing(strays, 5)}. data.pattern chooses the files."
        )
    return [file for file in seen if file.path in kept]


def _pattern(kept: list[Seen], every: list[Seen]) -> list[str]:
    """An override that takes only the files that are kept, if the others would get in the way."""
    paths = {file.path for file in kept}
    others = [file for file in every if file.path not in paths]
    # A file with no class is passed over anyway, unless it is all that its subject has.
    harmless = {(file.subject, file.form) for file in kept}
    if all((file.subject, file.form) in harmless for file in others):
        return []
    endings = {match[0] for path in paths if (match := _KIND_AND_FORMAT.search(path))}
    glob = f"*{min(endings)}"
    if len(endings) == 1 and not any(compile_pattern(glob).search(file.path) for file in others):
        return [f"data.pattern={glob}"]
    folders = {path.partition("/")[0] for path in paths}
    left_out = set()
    for file in others:
        folder, slash, _ = file.path.partition("/")
        is_whole_folder = slash and folder not in folders
        left_out.add(f"{re.escape(folder)}/" if is_whole_folder else f"{re.escape(file.path)}$")
    ending = "|".join(map(re.escape, sorted(endings)))
    expression = f"^(?!{'|'.join(sorted(left_out))}).*({ending})$"
    return [f"data.pattern={_quoted(expression)}"]


def _rate(seen: list[Seen], config: Files) -> list[str]:
    """An override that gives the files one rate, if they need it."""
    rates = [file.sfreq for file in seen if file.sfreq]
    if len(rates) < len(seen):
        return [UNKNOWN_RATE]
    if len(set(rates)) == 1 or config.resample:
        return []
    if all(file.rate_is_measured for file in seen) and max(rates) < 1.04 * min(rates):
        log.warning(
            f"The time stamps give rates from {min(rates):g} to {max(rates):g} Hz. Set data.sfreq "
            "to the device's true rate."
        )
        return [f"data.sfreq={round(np.median(rates))}"]
    return [f"data.resample={min(rates):g}"]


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
    amplitude = amplitude_and_offset(content.signal, eeg)[0]
    if np.isnan(stated).all():
        return f"data.unit={unit}" if (unit := likely_unit(amplitude)) else UNKNOWN_UNIT
    unit = evident_in_place_of(float(np.nanmedian(stated)), amplitude)
    return unit and f"data.unit={unit}"


def _holds_out_sessions(seen: list[Seen], classes: dict[str, str]) -> bool:
    """Whether every subject has labelled sessions both for training and for testing."""
    wanted = {*classes, UNKNOWN_CUE}
    kinds = {(f.subject, f.official_test) for f in seen if any(m.text in wanted for m in f.markers)}
    return len(kinds) == 2 * len({file.subject for file in seen})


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
    seen: list[Seen], classes: dict[str, str], from_names: bool, config: Files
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
