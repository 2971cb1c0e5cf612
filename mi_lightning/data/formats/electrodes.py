"""This module distinguishes EEG, EOG and label channels by their names."""

import re

from mi_lightning.data.names import channel_key

_EOG = re.compile(r"eog|^[hv]eo[lru]?$")
_NOT_EEG = re.compile(
    r"e[ckm]g|(?<![a-z])(acc|gyr|mag|aux|sti|trig|trg|status|mark|event|label|class|target|time|"
    r"sample|index|count|packet|batt|resp|gsr|eda|ppg|pleth|pulse|spo2|temp|hsi|misc|photo|erg|"
    r"analog|digital|other|subject|session|trial|epoch|run|unnamed|valid|interpolated|cq|eq|"
    r"delta|theta|alpha|beta|gamma)|quality"
)
_POSSIBLE_ELECTRODE = re.compile(
    r"([a-z]{1,3}\d{1,3}h?|(af|[fcpoin])[fcpo]{0,2}z"  # C3, E12, FCz
    r"|(eeg|exg channel|ch[a-z]*)[\W_]*\d+)(-\w+)?|\d+"
)
_CLEAR_ELECTRODE = re.compile(
    r"(fp|af|f[ct]?|cp?|tp?|po?|o)(\d{1,2}|z)|(eeg|ch|chan|channel)[\W_]*\d+"
)
STIM_CHANNEL = re.compile(
    r"(?i)(sti|stim|status|trig|trigger|trg|markers?|events?)([\W_]*(\d+|channel))?"
)
_LABEL_WORDS = (  # The likeliest comes first.
    "label class target condition trialtype marker event trigger stim annotation task cue y "
    "classlabel eventtype stimulus stimulation triallabel trig direction movement action elements"
)
# BioSemi's external inputs may be wired to anything.
_EXTERNAL_INPUT = re.compile(r"exg?[\W_]*\d+")


def may_be_electrode(name: str) -> bool:
    """Return whether `name` has the form of an EEG channel's name, such as `C3`, `E12` or `7`."""
    key = channel_key(name)
    if _NOT_EEG.search(key) or _EOG.search(key):
        return False
    return bool(_POSSIBLE_ELECTRODE.fullmatch(key))


def is_clearly_electrode(name: str) -> bool:
    """Return whether `name` certainly means an EEG channel.

    `C3` and `ch3` do. `S3` and `run3` do not.
    """
    return bool(_CLEAR_ELECTRODE.fullmatch(channel_key(name)))


def named_like_labels(names: list[str]) -> list[int]:
    """Return the indices of the `names` that suggest a column of labels, the likeliest first."""
    keys = [re.sub(r"[\W_]", "", name.lower()) for name in names]
    indices = []
    for word in _LABEL_WORDS.split():
        pattern = rf"{word}(s|id|name|code|value(int)?|channel|\d)?"
        indices += [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]
    return indices


def find_eeg_and_eog(
    names: list[str], types: list[str] | None, requested: list[str] | None
) -> tuple[list[int], list[int]]:
    """Find the EEG channels and the EOG channels of a recording.

    Some names, such as `EXG1`, do not show whether the channel is EEG. Such a channel counts as EEG
    only if it is in `requested`, or if fewer than two other channels are EEG.

    Args:
        names: The recording's channel names.
        types: MNE's type for each channel, or None if the file has no types.
        requested: The channels in `data.channels`, if it is set.

    Returns:
        The indices of the EEG channels, and the indices of the EOG channels.
    """
    requested_keys = {channel_key(name) for name in requested or ()}
    types = types or ["eeg"] * len(names)
    eeg, eog, unclear = [], [], []
    for row, (name, channel_type) in enumerate(zip(names, types, strict=True)):
        key = channel_key(name)
        if channel_type == "eog" or _EOG.search(key):
            eog.append(row)
        elif channel_type == "eeg" and not _NOT_EEG.search(key):
            is_electrode = may_be_electrode(name) and not _EXTERNAL_INPUT.fullmatch(key)
            if is_electrode or key in requested_keys:
                eeg.append(row)
            else:
                unclear.append(row)
    if len(eeg) < 2:
        eeg = sorted(eeg + unclear)
    return eeg, eog
