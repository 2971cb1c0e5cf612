"""Which names are those of EEG channels."""

import re

from mi_lightning.data.names import channel_key

_EOG = re.compile(r"eog|^[hv]eo[lru]?$")
_NOT_EEG = re.compile(
    r"e[ckm]g|(?<![a-z])(acc|gyr|mag|aux|sti|trig|trg|status|mark|event|label|class|target|time|"
    r"sample|index|count|packet|batt|resp|gsr|eda|ppg|pleth|pulse|spo2|temp|hsi|misc|photo|erg|"
    r"analog|digital|other|subject|session|trial|epoch|run|unnamed|valid|interpolated|cq|eq|"
    r"delta|theta|alpha|beta|gamma)|quality"
)
_ELECTRODE = re.compile(
    r"([a-z]{1,3}\d{1,3}h?|(af|[fcpoin])[fcpo]{0,2}z"  # C3, E12, FCz
    r"|(eeg|exg channel|ch[a-z]*)[\W_]*\d+)(-\w+)?|\d+"
)
_PLAIN = re.compile(r"(fp|af|f[ct]?|cp?|tp?|po?|o)(\d{1,2}|z)|(eeg|ch|chan|channel)[\W_]*\d+")
STIM = re.compile(r"(?i)(sti|stim|status|trig|trigger|trg|markers?|events?)([\W_]*(\d+|channel))?")
_LABEL_WORDS = (
    "label class target condition trialtype marker event trigger stim annotation task cue y "
    "classlabel eventtype stimulus stimulation triallabel trig direction movement action elements"
)
# BioSemi's external inputs may be wired to anything.
_EXTERNAL = re.compile(r"exg?[\W_]*\d+")


def is_electrode(name: str) -> bool:
    key = channel_key(name)
    return bool(_ELECTRODE.fullmatch(key)) and not (_NOT_EEG.search(key) or _EOG.search(key))


def is_plainly_electrode(name: str) -> bool:
    """`C3` or `ch3`, but not `S3` or `run3`."""
    return bool(_PLAIN.fullmatch(channel_key(name)))


def named_like_labels(names: list[str]) -> list[int]:
    """The columns or channels whose names suggest that they hold labels, the likeliest first."""
    keys = [re.sub(r"[\W_]", "", name.lower()) for name in names]
    return [
        index
        for word in _LABEL_WORDS.split()
        for index, key in enumerate(keys)
        if re.fullmatch(rf"{word}(s|id|name|code|value(int)?|channel|\d)?", key)
    ]


def sort_channels(
    names: list[str], kinds: list[str] | None, asked: list[str] | None
) -> tuple[list[int], list[int]]:
    """The rows of EEG and of EOG. A name that says neither is EEG only if asked for, or alone."""
    wanted = {channel_key(name) for name in asked or ()}
    eeg: list[int] = []
    eog: list[int] = []
    unclear: list[int] = []
    for row, (name, kind) in enumerate(zip(names, kinds or ["eeg"] * len(names), strict=True)):
        key = channel_key(name)
        if kind == "eog" or _EOG.search(key):
            eog.append(row)
        elif kind == "eeg" and not _NOT_EEG.search(key):
            known = is_electrode(name) and not _EXTERNAL.fullmatch(key)
            (eeg if known or key in wanted else unclear).append(row)
    return sorted(eeg + unclear) if len(eeg) < 2 else eeg, eog
