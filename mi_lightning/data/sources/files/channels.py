"""The names and the unit of a file's channels, where the config has a say."""

import numpy as np

from mi_lightning.config.data import Files
from mi_lightning.data.checks import amplitude_and_offset, is_plausible
from mi_lightning.data.formats.content import Content
from mi_lightning.data.trials import MICROVOLTS
from mi_lightning.errors import UserError, listing


def channel_names(content: Content, declared: list[str] | None) -> list[str]:
    if content.channels is not None:
        return content.channels
    count = content.signal.shape[-2]
    numbered = [f"ch{number}" for number in range(1, count + 1)]
    if declared and len(declared) == count and not set(declared) <= set(numbered):
        content.notes.append(f"names no channels; they are taken to be {listing(declared)}.")
        return declared
    return numbered


def scales(content: Content, eeg: list[int], config: Files, origin: str, mend: bool) -> np.ndarray:
    """Microvolts in one stored unit, for every channel."""
    stated = np.broadcast_to(content.microvolts, content.signal.shape[-2]).astype(float)
    amplitude = amplitude_and_offset(content.signal, eeg)[0]
    declared = MICROVOLTS[config.unit] if config.unit else None
    if np.isnan(stated[eeg]).any():
        default = declared or _evident_unit(content, amplitude, stated[eeg], origin)
        return np.where(np.isnan(stated), default, stated)
    usual = float(np.median(stated[eeg]))
    if declared and not np.isclose(declared, usual):
        if not is_plausible(amplitude * usual):
            content.notes.append(f"read in {config.unit}, in place of the unit that it states.")
            return np.full_like(stated, declared)
        content.notes.append(f"states its own unit, so data.unit={config.unit} is not used for it.")
    if mend and not declared and (unit := evident_in_place_of(usual, amplitude)):
        times = usual / MICROVOLTS[unit]
        content.notes.append(
            f"in the unit that it states, the signal is {max(times, 1 / times):,.0f} times too "
            f"{'large' if times > 1 else 'small'} for EEG. It is read in {unit}; confirm with "
            f"data.unit={unit}."
        )
        return np.full_like(stated, MICROVOLTS[unit])
    return np.where(np.isnan(stated), usual, stated)


def evident_in_place_of(stated: float, amplitude: float) -> str | None:
    """Microvolts saved as volts, or the reverse. A smaller error may be a real signal's."""
    unit = likely_unit(amplitude)
    return unit if unit and abs(np.log10(abs(stated) / MICROVOLTS[unit])) > 5 else None


def likely_unit(amplitude: float) -> str | None:
    """The unit in which this amplitude is ordinary EEG. The three ranges lie well apart."""
    return next((u for u, scale in MICROVOLTS.items() if 1 <= amplitude * scale <= 300), None)


def _evident_unit(content: Content, amplitude: float, others: np.ndarray, origin: str) -> float:
    if np.isfinite(others).any():
        content.notes.append("some channels state no unit, and are given that of the others.")
        return float(np.nanmedian(others))
    unit = likely_unit(amplitude)
    if unit is None:
        raise UserError(
            f"{origin} does not state its unit, and its amplitude of {amplitude:.2g} does not "
            "show it. Set data.unit to V, mV or uV."
        )
    content.notes.append(
        f"no unit is stated; {unit} is assumed from the amplitude. Confirm with data.unit={unit}."
    )
    return MICROVOLTS[unit]
