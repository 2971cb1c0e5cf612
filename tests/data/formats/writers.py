"""Helpers that build and write test recordings, shared by several test modules."""

import struct

import mne
import numpy as np

NAMES = ["C3", "Cz", "C4"]
STARTS, CODES = np.array([500, 1750, 3000, 4250]), np.array([1, 2, 1, 2])
EVENTS = np.c_[STARTS, 0 * STARTS, CODES]
CLASSES = "data.events={left:1,right:2}"
HALVES = slice(0, 6), slice(6, 12)


def cut(eeg):
    """Cut the (channel, time) signal into the four trials of 4 s that begin at `STARTS`."""
    return np.stack([eeg[:, start : start + 1000] for start in STARTS])


def raw_of(eeg, first_samp=0):
    """Return the signal, given in microvolts, as an MNE Raw with the four cues as annotations."""
    raw = mne.io.RawArray(eeg * 1e-6, mne.create_info(NAMES, 250, "eeg"), first_samp)
    return raw.set_annotations(mne.Annotations(STARTS / 250, 0, CODES.astype(str)))


def xdf(folder, eeg, pause=0, marker="{}", late=0, more=()):
    """Write the signal and its four cues to `a.xdf`, as an EEG stream and a marker stream.

    Args:
        folder: Where to write the file.
        eeg: The (channel, time) signal in microvolts, at 250 Hz.
        pause: The seconds for which the recording pauses after 8 s.
        marker: A format string that turns a cue's code into its marker's text.
        late: The seconds for which samples stall after 8 s, before they catch up.
        more: Further markers, as (seconds, text in bytes).
    """

    def chunk(tag, body):
        return struct.pack("<BIH", 4, len(body) + 2, tag) + body

    def stream(number, name, form, rate, count, desc, samples):
        header = (
            f"<info><name>{name}</name><type>{name}</type><channel_count>{count}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>{form}</channel_format>"
            f"<desc>{desc}</desc></info>"
        )
        body = b"".join(struct.pack("<Bd", 8, 100 + t) + value for t, value in samples)
        key = struct.pack("<I", number)
        return (
            chunk(2, key + header.encode())
            + chunk(3, key + struct.pack("<BI", 4, len(samples)) + body)
            + chunk(6, key + b"<info></info>")
        )

    times = np.arange(eeg.shape[1]) / 250 + pause * (np.arange(eeg.shape[1]) >= 2000)
    desc = "".join(f"<channel><label>{n}</label><unit>microvolts</unit></channel>" for n in NAMES)
    arrivals = np.where(times >= 8, np.maximum(times, 8 + late), times)
    samples = [(t, row.astype("<f4").tobytes()) for t, row in zip(arrivals, eeg.T, strict=True)]
    texts = [*((times[s], marker.format(c).encode()) for s, _, c in EVENTS), *more]
    markers = [(t, bytes([1, len(text)]) + text) for t, text in texts]
    (folder / "a.xdf").write_bytes(
        b"XDF:"
        + chunk(1, b"<info><version>1.0</version></info>")
        + stream(1, "Markers", "string", 0, 1, "", markers)
        + stream(2, "EEG", "float32", 250, 3, f"<channels>{desc}</channels>", samples)
    )


def cells(items):
    """Return the items as an array that `savemat` writes as a cell array."""
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def structs(**fields):
    """Return an array that `savemat` writes as a struct array, given a list for each field."""
    array = np.empty(len(next(iter(fields.values()))), [(name, object) for name in fields])
    for name, items in fields.items():
        array[name] = cells(items)
    return array


def run(s, half):
    """Return half 0 or 1 of the `lab` session `s`: its signal, onsets from 1, and codes."""
    first = 1850 * half
    return (
        s.signal[:, first : first + 1950],
        s.onsets[HALVES[half]] - first + 1,
        s.codes[HALVES[half]],
    )


def one_hot(codes):
    """Convert the codes 1 and 2 to a (trial, class) matrix."""
    return np.eye(2)[codes - 1]


def by_class(s, code):
    """Return the trials of the `lab` session `s` that have this code."""
    return s.x[s.codes == code]


def save_npy(folder, **arrays):
    """Save each array to an NPY file of its own, named by its keyword."""
    for name, array in arrays.items():
        (path := folder / name.replace("__", "/")).parent.mkdir(exist_ok=True)
        np.save(path, array)
