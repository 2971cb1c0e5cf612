"""This module decides the names and the unit of a file's channels, from the file and the config."""

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.checks import amplitude_and_offset, is_plausible
from mi_lightning.data.formats.content import Content
from mi_lightning.data.trials import MICROVOLTS
from mi_lightning.errors import UserError, format_list

_MIN_EEG_MICROVOLTS, _MAX_EEG_MICROVOLTS = 1, 300  # Ordinary EEG has an amplitude in this range.


def channel_names(content: Content, requested: list[str] | None) -> list[str]:
    """Return a name for every channel of a recording.

    Args:
        content: The recording. It gets a note if `requested` is used to name its channels.
        requested: The channels in `data.channels`, if it is set.

    Returns:
        The channel names in the file. If the file has no names, the result is `requested`, provided
        that it has one name for each channel. Otherwise it is `ch1`, `ch2` and so on.
    """
    if content.channels is not None:
        return content.channels
    n_channels = content.signal.shape[-2]
    numbered = [f"ch{number}" for number in range(1, n_channels + 1)]
    if requested and len(requested) == n_channels and not set(requested) <= set(numbered):
        content.notes.append(
            f"the file does not name its channels. They are taken to be {format_list(requested)}, "
            "in the order of data.channels. Check that this order is right."
        )
        return requested
    return numbered


def microvolt_scales(
    content: Content, eeg: list[int], config: Files, origin: str, correct_units: bool
) -> np.ndarray:
    """Return the factor that converts each channel's stored values to microvolts.

    The file's own unit is used, unless the signal would then be too large or too small for EEG. If
    the file has no unit, `data.unit` is used. If that is not set either, the unit is inferred from
    the amplitude.

    Args:
        content: The recording. It gets a note if a unit is inferred, replaced or ignored.
        eeg: The indices of its EEG channels.
        config: The data settings.
        origin: The file's name, for messages.
        correct_units: Whether to replace a clearly wrong unit even if `data.unit` is not set.

    Returns:
        A factor for every channel, including those that are not EEG.
    """
    # These factors follow from the units that the file states. They are NaN where it states none.
    file_scales = np.broadcast_to(content.microvolts, content.signal.shape[-2]).astype(float)
    amplitude = amplitude_and_offset(content.signal, eeg)[0]
    config_scale = MICROVOLTS[config.unit] if config.unit else None

    # Case 1: the file states no unit for some or all EEG channels.
    if np.isnan(file_scales[eeg]).any():
        default = config_scale or _infer_missing_scale(content, amplitude, file_scales[eeg], origin)
        return np.where(np.isnan(file_scales), default, file_scales)

    # Case 2: data.unit disagrees with the file. It wins only if the file's unit seems wrong.
    median_file_scale = float(np.median(file_scales[eeg]))
    if config_scale and not np.isclose(config_scale, median_file_scale):
        if not is_plausible(amplitude * median_file_scale):
            content.notes.append(
                f"your setting data.unit={config.unit} is used in place of the unit that the file "
                "states, because the file's unit gives an amplitude that is not plausible for EEG."
            )
            return np.full_like(file_scales, config_scale)
        content.notes.append(
            f"the file states its own unit, so data.unit={config.unit} is not used for this file."
        )

    # Case 3: data.unit is not set, and the file's unit is clearly wrong.
    may_correct = correct_units and not config_scale
    unit = corrected_unit(median_file_scale, amplitude) if may_correct else None
    if unit:
        ratio = median_file_scale / MICROVOLTS[unit]
        direction = "large" if ratio > 1 else "small"
        content.notes.append(
            f"in the unit that the file states, the signal is {max(ratio, 1 / ratio):,.0f} times "
            f"too {direction} for EEG. The signal is read in {unit} instead, which is a guess. To "
            f"confirm it, set data.unit={unit}. If it is wrong, set data.unit to the right unit."
        )
        return np.full_like(file_scales, MICROVOLTS[unit])

    # Otherwise the file's units are used.
    return np.where(np.isnan(file_scales), median_file_scale, file_scales)


def corrected_unit(file_scale: float, amplitude: float) -> str | None:
    """Return the true unit of a file that says volts but contains microvolts, or the reverse.

    A smaller mismatch is left alone, because a real signal may be that large or that small.

    Args:
        file_scale: The factor that converts the file's numbers to microvolts, according to the
            file. For example, it is 1e6 if the file says volts.
        amplitude: The amplitude of the file's numbers, before any conversion.

    Returns:
        The unit that gives a normal EEG amplitude, if the file's unit differs from it by a factor
        of more than 100,000. Otherwise None.
    """
    unit = likely_unit(amplitude)
    if unit and abs(np.log10(abs(file_scale) / MICROVOLTS[unit])) > 5:
        return unit
    return None


def likely_unit(amplitude: float) -> str | None:
    """Guess a signal's unit from its amplitude: 20 gives "uV", and 0.00002 gives "V".

    The result is None if no unit gives a normal EEG amplitude. The units are 1,000 times apart, so
    at most one can fit.
    """
    for unit, microvolts in MICROVOLTS.items():
        if _MIN_EEG_MICROVOLTS <= amplitude * microvolts <= _MAX_EEG_MICROVOLTS:
            return unit
    return None


def _infer_missing_scale(
    content: Content, amplitude: float, stated: np.ndarray, origin: str
) -> float:
    """Return the factor that converts channels with no unit to microvolts.

    If other channels have a unit, their median factor is used. `stated` contains those factors, and
    NaN for a channel with no unit. If no channel has a unit, the unit is inferred from `amplitude`.
    """
    if np.isfinite(stated).any():
        content.notes.append(
            "the file has no unit for some channels, so the unit of the other channels is used "
            "for them."
        )
        return float(np.nanmedian(stated))
    unit = likely_unit(amplitude)
    if unit is None:
        raise UserError(
            f"{origin} does not state its unit. The unit cannot be inferred, because an amplitude "
            f"of {amplitude:.2g} is unusual for EEG in every unit. Set data.unit to V, mV or uV."
        )
    content.notes.append(
        f"the file states no unit, so {unit} is assumed from the amplitude. If that is right, set "
        f"data.unit={unit}."
    )
    return MICROVOLTS[unit]
