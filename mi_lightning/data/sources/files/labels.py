"""From a file's markers, or its name, to the cues of the classes in `data.events`."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from unicodedata import normalize

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Marker, as_text
from mi_lightning.data.names import number_in
from mi_lightning.data.trials import Cue
from mi_lightning.errors import UserError, listing

MOST_CLASSES = 20  # unless `data.events` names them
PHYSIONET_FILE = re.compile(r"(?P<subject>S\d{3})R(?P<run>\d\d)\.", re.IGNORECASE)
UNKNOWN_CUE = "783"
# The cue codes of the GDF standard, which the BCI competitions and OpenViBE use.
GDF_CUES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
_OPENVIBE_CUES = {
    "Left": "769",
    "Right": "770",
    "Foot": "771",
    "Tongue": "772",
    "Down": "774",
    "Up": "780",
}
_EDGE = re.compile(r"(?P<start>start|begin|new)|end|stop", re.IGNORECASE)
_HOUSEKEEPING = re.compile(
    r"^(comment/)?(bad|edge)|boundary|new segment|sync|^response/|impedance|fixation|^/muse/|"
    r"(?<![a-z])(start(ed|s)?|begins?|end(ed|s)?|stop(ped)?|completed?|finished|pause|ping)(?![a-z])",
    re.IGNORECASE,
)


def likely_classes(texts: Iterable[str]) -> dict[str, str]:
    """A class for each marker that looks like a cue."""
    texts = list(dict.fromkeys(texts))
    if cues := {text: GDF_CUES[text] for text in texts if text in GDF_CUES}:
        return cues
    if cues := {t: t for t in texts if t.removeprefix("OVTK_GDF_") in _OPENVIBE_CUES and "_" in t}:
        return cues
    idle = ("", UNKNOWN_CUE)
    return {text: text for text in texts if text not in idle and not _HOUSEKEEPING.search(text)}


def classes_of(
    markers: list[Marker], run: str, config: Files, are_cut: bool = False
) -> tuple[dict[str, str], set[str]]:
    """The class of each marker text that is wanted, and the entries of `data.events` that match."""
    distinct = {(marker.text, marker.aliases) for marker in markers}
    if config.events is None:
        return likely_classes(marker.text for marker in markers), set()
    classes: dict[str, str] = {}
    used = set()
    spelt_out = config.markers
    for label, entries in config.events.items():
        for entry in entries:
            wanted, at, only_run = entry.rpartition("@")
            if not at or any(entry == text for text, _ in distinct):
                wanted = entry
            elif only_run != run and (number_in(only_run) or only_run) != number_in(run):
                continue
            found = _matching(wanted, distinct)
            if are_cut or not found:  # as in MNE, `left` takes `imagery/left`
                found += [t for t, _ in distinct if t not in spelt_out and _has_tags(t, wanted)]
            for text in found:
                used.add(entry)
                if classes.setdefault(text, label) != label:
                    raise UserError(
                        f"data.events gives '{text}' to both {classes[text]} and {label}."
                    )
    return classes, used


def classes_in_name(name: str, config: Files) -> dict[str, str]:
    """The entries of `data.events` that are words of a file's name or folders, and their classes.

    A code such as 1 or S1 is never one: in a name it is more likely a run or a subject.
    """
    words = f" {_words(name)} "
    found = {
        entry: label
        for label, entries in (config.events or {}).items()
        for entry in entries
        if not re.fullmatch(r"[\W\d_]*|[A-Za-z][ *?]*\d+", entry)
        and (
            any(fnmatchcase(_key(part), _key(entry)) for part in (name, *name.split("/")))
            if re.search(r"[*?]", entry)
            else f" {_words(entry)} " in words
        )
    }
    return {  # `left_hand_right_foot` is not also `left_hand`
        entry: label
        for entry, label in found.items()
        if not any(_words(entry) in _words(other) != _words(entry) for other in found)
    }


def one_class(named: dict[str, str], origin: str) -> str:
    if len(set(named.values())) > 1:
        raise UserError(
            f"The name of {origin} holds more than one class: {listing(named)}. Say where the "
            "class is with {label} in data.pattern."
        )
    return next(iter(named.values()))


def continuous_cues(markers: list[Marker], classes: dict[str, str], sfreq: float) -> list[Cue]:
    """The cues between marks such as `Trial Started` and `Trial Ends` are parts of one trial."""
    cues: dict[tuple[int, str], Cue] = {}  # an annotation and a stim channel may say the same
    group = None
    for position, marker in enumerate(sorted(markers, key=lambda marker: marker.onset)):
        if (label := classes.get(marker.text)) is not None:
            # A GDF cue's duration is how long the arrow was shown, not how long the task lasted.
            duration = None if marker.text in (*GDF_CUES, UNKNOWN_CUE) else marker.duration
            cue = Cue(label, marker.onset, duration, group)
            cues.setdefault((round(marker.onset * sfreq), label), cue)
        elif "trial" in marker.text.lower() and (edge := _EDGE.search(marker.text)):
            group = position if edge["start"] else None
    whole_file = len({cue.group for cue in cues.values()}) == 1  # there, "trial" means the run
    mixed = len({cue.label for cue in cues.values()}) > 1
    return [cue._replace(group=None) if whole_file and mixed else cue for cue in cues.values()]


def _matching(wanted: str, markers: set[tuple[str, tuple[str, ...]]]) -> list[str]:
    """The markers that match in the strictest way that any does."""
    key = _key(wanted)
    return (
        [text for text, _ in markers if text == wanted]
        or [text for text, aliases in markers if key in map(_key, _spellings(text, aliases))]
        or [
            text
            for text, aliases in markers
            if any(fnmatchcase(_key(name), key) for name in _spellings(text, aliases))
        ]
    )


def _has_tags(text: str, wanted: str) -> bool:
    tags = set(map(_key, text.split("/"))) if not text.startswith("Response/") else set()
    return set(map(_key, wanted.split("/"))) <= tags


def _spellings(text: str, aliases: tuple[str, ...]) -> list[str]:
    """BrainVision's `Stimulus/S  1` is also `S1` and `1`."""
    names = [text, *aliases]
    if not text.startswith("Response/") or re.fullmatch(r"Response/R *\d+", text):
        names.append(re.sub(r"^(Stimulus|Response|Comment|Event|Marker)/", "", text))
    if number := re.fullmatch(r"(?:Stimulus/)?[Ss] *(\d+)", text):
        names.append(number[1])
    if text.startswith("OVTK_GDF_") and (cue := text.removeprefix("OVTK_GDF_")) in _OPENVIBE_CUES:
        names += [cue, _OPENVIBE_CUES[cue]]
    if text in GDF_CUES:
        names += [GDF_CUES[text], str(int(text) - 768)]
    return names


def _key(text: str) -> str:
    key = "".join(as_text(text).casefold().split())
    return key.lstrip("0") or "0" if key.isdigit() else key


def _words(name: str) -> str:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", normalize("NFC", name))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", parted.casefold()))
