"""This module finds each trial's class from a file's event markers, or from words in its name.

`data.events` maps each class to a list of markers. Each is a marker's text or code, a glob, or
one of those followed by `@RUN` to limit it to one run.
"""

import re
from collections.abc import Container, Iterable
from fnmatch import fnmatchcase
from unicodedata import normalize

from mi_lightning.config.data import Files
from mi_lightning.data.formats.content import Marker, as_text
from mi_lightning.data.names import number_in
from mi_lightning.data.trials import Cue
from mi_lightning.errors import UserError, format_list

MAX_CLASSES = 20  # More classes than this must be named in `data.events`.
PHYSIONET_FILE = re.compile(r"(?P<subject>S\d{3})R(?P<run>\d\d)\.", re.IGNORECASE)
# These are the cue codes of the GDF standard, which the BCI competitions and OpenViBE use.
GDF_CUES = {"769": "left_hand", "770": "right_hand", "771": "feet", "772": "tongue"}
GDF_CUE_BASE = 768  # The code of class 1 is this plus 1, and so on.
GDF_UNKNOWN_CUE = "783"
_OPENVIBE_CUES = {
    "OVTK_GDF_Left": "769",
    "OVTK_GDF_Right": "770",
    "OVTK_GDF_Foot": "771",
    "OVTK_GDF_Tongue": "772",
    "OVTK_GDF_Down": "774",
    "OVTK_GDF_Up": "780",
}
_START_OR_END = re.compile(r"(?P<start>start|begin|new)|end|stop", re.IGNORECASE)
_NOT_A_CUE = re.compile(
    r"^(comment/)?(bad|edge)|boundary|new segment|sync|^response/|impedance|fixation|^/muse/|"
    r"(?<![a-z])(start(ed|s)?|begins?|end(ed|s)?|stop(ped)?|completed?|finished|pause|ping)(?![a-z])",
    re.IGNORECASE,
)
_CODE = re.compile(r"[\W\d_]*|[A-Za-z][ *?]*\d+")

_TextAndAliases = tuple[str, tuple[str, ...]]


def likely_classes(texts: Iterable[str]) -> dict[str, str]:
    """Return a class name for each of the marker `texts` that looks like a cue.

    If there are standard GDF or OpenViBE cues, only those count. Otherwise every marker is a cue,
    except markers such as `boundary` and `start`.
    """
    texts = list(dict.fromkeys(texts))
    gdf_cues = {text: GDF_CUES[text] for text in texts if text in GDF_CUES}
    if gdf_cues:
        return gdf_cues
    openvibe_cues = {text: text for text in texts if text in _OPENVIBE_CUES}
    if openvibe_cues:
        return openvibe_cues
    labelled = [text for text in texts if text not in ("", GDF_UNKNOWN_CUE)]
    return {text: text for text in labelled if not _NOT_A_CUE.search(text)}


def classes_of_markers(
    markers: list[Marker], run: str, config: Files, is_cut_into_trials: bool = False
) -> tuple[dict[str, str], set[str]]:
    """Find the class of each marker from `data.events`, or guess the classes if that is not set.

    `data.events` has a list of entries for each class, as in `{left: [T1], right: [T2]}`. Each
    entry selects some of the recording's markers.

    Args:
        markers: The recording's markers.
        run: The name of the recording's EEG run. An entry such as `T1@4` means T1 in run 4 only.
        config: The data settings.
        is_cut_into_trials: Whether the file holds separate trials, and not a continuous signal.

    Returns:
        The class of each marker text that has one, and the entries that selected any marker.

    Raises:
        UserError: If entries of two classes select the same marker.
    """
    if config.events is None:
        return likely_classes(marker.text for marker in markers), set()
    distinct_markers = {(marker.text, marker.aliases) for marker in markers}
    all_entries = config.markers
    class_by_text: dict[str, str] = {}
    found_entries = set()
    for label, entries in config.events.items():
        for entry in entries:
            for text in _texts_selected_by(
                entry, distinct_markers, run, all_entries, is_cut_into_trials
            ):
                found_entries.add(entry)
                earlier_label = class_by_text.setdefault(text, label)
                if earlier_label != label:
                    raise UserError(
                        f"data.events gives the marker '{text}' to both {earlier_label} and "
                        f"{label}. A marker can belong to only one class. Change data.events so "
                        f"that only one class matches '{text}'."
                    )
    return class_by_text, found_entries


def _texts_selected_by(
    entry: str,
    markers: set[_TextAndAliases],
    run: str,
    all_entries: Container[str],
    is_cut_into_trials: bool,
) -> list[str]:
    """Return the texts of the markers that one entry of the user's `data.events` selects.

    Args:
        entry: A marker's name or a glob. `T1@4` means the marker T1 in EEG run 4 only.
        markers: Each different marker of the recording, as its text and its other names.
        run: The name of the recording's EEG run.
        all_entries: The entries of all classes.
        is_cut_into_trials: Whether the file holds separate trials, and not a continuous signal.
    """
    texts = [text for text, _ in markers]
    pattern = entry
    if "@" in entry and entry not in texts:
        pattern, _, requested_run = entry.rpartition("@")
        if not _is_same_run(requested_run, run):
            return []
    # Try the exact text first, then other spellings, and then a glob.
    matches = _strictest_matches(pattern, markers)
    if matches and not is_cut_into_trials:
        return matches
    # Cut trials follow the rule of MNE's Epochs: `left` also selects `imagery/left`, unless that
    # has its own entry. A continuous signal uses this rule only if nothing else matched.
    without_own_entry = [text for text in texts if text not in all_entries]
    return matches + [text for text in without_own_entry if _has_tags(text, pattern)]


def _is_same_run(requested_run: str, run: str) -> bool:
    """Return whether two names of EEG runs are equal or share a number, as `4` and `R04` do."""
    if requested_run == run:
        return True
    requested_number = number_in(requested_run)
    return requested_number is not None and requested_number == number_in(run)


def classes_in_name(name: str, config: Files) -> dict[str, str]:
    """Find the markers listed in `data.events` that occur as whole words in a file's path.

    A code such as 1 or S1 never counts, because in a name it is more likely a run or a subject.

    Args:
        name: The file's relative path, with forward slashes.
        config: The data settings.

    Returns:
        The class of each marker that occurs. If one marker is part of another and both occur, only
        the longer is returned. For example, `left_hand_right_foot` does not also count as
        `left_hand`.
    """
    found = {}
    for label, markers in (config.events or {}).items():
        for marker in markers:
            if not _CODE.fullmatch(marker) and _occurs_in_name(marker, name):
                found[marker] = label
    phrases = {_as_phrase(marker) for marker in found}
    nested = {phrase for phrase in phrases if any(phrase in other for other in phrases - {phrase})}
    return {marker: label for marker, label in found.items() if _as_phrase(marker) not in nested}


def _occurs_in_name(marker: str, name: str) -> bool:
    """Return whether a marker listed in `data.events` occurs in the path `name`.

    A plain marker must occur as whole words: `left` occurs in `s1_left.csv`, but not in
    `leftover.csv`. A marker with `*` or `?` must match the whole path, a folder's name or the
    file's name.
    """
    if "*" in marker or "?" in marker:
        parts = (name, *name.split("/"))
        return any(fnmatchcase(_match_key(part), _match_key(marker)) for part in parts)
    return f" {_as_phrase(marker)} " in f" {_as_phrase(name)} "


def single_class(classes: dict[str, str], origin: str) -> str:
    """Return the one class in a file's name, and raise an error if the name contains several.

    Args:
        classes: The class of each word in the file's name that the user has listed as a label,
            such as {"L": "left"} for `s1_L.csv`. There must be at least one.
        origin: The file's name, for the message.
    """
    if len(set(classes.values())) > 1:
        raise UserError(
            f"The name of {origin} contains more than one class: {format_list(classes)}. Put "
            "{label} in data.pattern to show which part of the name is the class."
        )
    return next(iter(classes.values()))


def continuous_cues(markers: list[Marker], classes: dict[str, str], sfreq: float) -> list[Cue]:
    """Make the cues of a continuous recording.

    Cues between markers such as `Trial Started` and `Trial Ends` are parts of one trial, so they
    get the same `group` number, which keeps them together when the data is split. Two cues of one
    class at the same sample are merged into one, because an annotation and a stim channel may
    report the same event.

    Args:
        markers: All markers of the recording.
        classes: The class of each marker text that is a cue.
        sfreq: The sampling rate in Hz.

    Returns:
        The cues, in order of time.
    """
    by_sample_and_label: dict[tuple[int, str], Cue] = {}
    group = None
    for position, marker in enumerate(sorted(markers, key=lambda marker: marker.onset)):
        if marker.text in classes:
            label = classes[marker.text]
            # A GDF cue's duration is how long the arrow was shown, not how long the task lasted.
            duration = None if marker.text in (*GDF_CUES, GDF_UNKNOWN_CUE) else marker.duration
            cue = Cue(label, marker.onset, duration, group)
            by_sample_and_label.setdefault((round(marker.onset * sfreq), label), cue)
        elif "trial" in marker.text.lower():
            edge = _START_OR_END.search(marker.text)
            if edge:
                group = position if edge["start"] else None
    cues = list(by_sample_and_label.values())
    # Some programs send `Trial Started` only once, for the whole run. That is not a real group.
    has_one_group = len({cue.group for cue in cues}) == 1
    has_several_classes = len({cue.label for cue in cues}) > 1
    if has_one_group and has_several_classes:
        return [cue._replace(group=None) for cue in cues]
    return cues


def _strictest_matches(pattern: str, markers: set[_TextAndAliases]) -> list[str]:
    """Return the texts of the markers that match `pattern`, by the strictest rule that finds any.

    The first rule is that the text equals `pattern`. The second is that another spelling of the
    marker equals `pattern`, ignoring case and spaces. The last rule treats `pattern` as a glob.
    """
    exact = [text for text, _ in markers if text == pattern]
    if exact:
        return exact
    key = _match_key(pattern)
    spellings = [(text, list(map(_match_key, _spellings(text, names)))) for text, names in markers]
    by_spelling = [text for text, keys in spellings if key in keys]
    if by_spelling:
        return by_spelling
    return [text for text, keys in spellings if any(fnmatchcase(other, key) for other in keys)]


def _has_tags(text: str, pattern: str) -> bool:
    """Return whether a marker such as `imagery/left` contains every tag of `pattern`.

    Tags are the parts between slashes. For example, `imagery/left` matches the patterns `left` and
    `left/imagery`.
    """
    if text.startswith("Response/"):  # In BrainVision this is a button press, and not a cue.
        return False
    return set(map(_match_key, pattern.split("/"))) <= set(map(_match_key, text.split("/")))


def _spellings(text: str, aliases: tuple[str, ...]) -> list[str]:
    """Return every name for a marker. BrainVision's `Stimulus/S  1` is also `S  1` and `1`."""
    names = [text, *aliases]
    # `Response/left` is a button press. Without its prefix, it would be mistaken for the cue
    # `left`. A code such as `Response/R  1` has no such risk.
    is_response_code = re.fullmatch(r"Response/R *\d+", text)
    if is_response_code or not text.startswith("Response/"):
        names.append(re.sub(r"^(Stimulus|Response|Comment|Event|Marker)/", "", text))
    stimulus = re.fullmatch(r"(?:Stimulus/)?[Ss] *(\d+)", text)
    if stimulus:
        names.append(stimulus[1])
    if text in _OPENVIBE_CUES:  # `OVTK_GDF_Left` is also `Left` and `769`.
        names += [text.removeprefix("OVTK_GDF_"), _OPENVIBE_CUES[text]]
    if text in GDF_CUES:  # In the GDF format, the code 769 means `left_hand`, which is class 1.
        class_number = int(text) - GDF_CUE_BASE
        names += [GDF_CUES[text], str(class_number)]
    return names


def _match_key(text: str) -> str:
    """Return the text in lower case, without spaces, and without a number's leading zeros."""
    key = "".join(as_text(text).casefold().split())
    if key.isdigit():
        return key.lstrip("0") or "0"
    return key


def _as_phrase(name: str) -> str:
    """Return a name's words in lower case, with spaces: `leftHand_2` becomes `left hand 2`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", normalize("NFC", name))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.casefold()))
