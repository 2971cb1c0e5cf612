"""A continuous signal in an array: its axes, and its events in the ways that labs keep them."""

import re

import numpy as np

from mi_lightning.data.formats.arrays.labels import is_one_hot, is_trigger_line, label_markers
from mi_lightning.data.formats.arrays.roles import Part, is_numeric, rank, texts
from mi_lightning.data.formats.arrays.timing import add_clock, add_rate_of_clock
from mi_lightning.data.formats.content import Content, Marker, SettingMismatchError, column_markers
from mi_lightning.data.formats.electrodes import STIM
from mi_lightning.data.formats.onsets import in_seconds
from mi_lightning.errors import UserError, listing


def arrange_continuous(part: Part, content: Content) -> None:
    signal, names, axes = part.signal, content.channels, part.config.axes
    if axes and len(axes) != 2:
        message = f"data.axes names {len(axes)} axes, but '{part.name}' of {part.path} is"
        raise SettingMismatchError(f"{message} {signal.shape}.", "axes")
    if axes:
        content.used.add("axes")
    turned = len(signal) != len(names) if names else len(signal) > signal.shape[1]
    content.signal = signal.T if (axes[0] == "time" if axes else turned) else signal
    add_clock(part, content)
    if not _add_row_of_labels(part, content):
        _add_events(part, content)
    content.gaps = [marker.onset for marker in content.markers if marker.text == "boundary"]


def _add_row_of_labels(part: Part, content: Content) -> bool:
    """Simulink and BrainFlow save the time and the trigger as rows of the signal."""
    signal, wanted = content.signal, part.config.named("labels")
    names = content.channels or [str(row + 1) for row in range(len(signal))]
    if len(names) != len(signal):
        return False
    clocks, codes = [], [row for row, name in enumerate(names) if STIM.fullmatch(name)]
    if not content.channels and signal.shape[1] > 100:
        for row, values in enumerate(signal):
            if np.mean(np.diff(values.astype(float)) > 0) > 0.98:
                clocks.append(row)
            elif is_trigger_line(values):
                codes.append(row)
    if len(clocks) + len(codes) == len(signal):
        clocks = codes = []
    if clocks and content.clock is None:
        content.clock, part.taken["time"] = (
            signal[clocks[-1]].astype(float),
            f"row {clocks[-1] + 1}",
        )
        add_rate_of_clock(part, content)
    own = [row for row, name in enumerate(names) if name == wanted and wanted not in part.held]
    described = wanted or any(v.size > 1 for _, v in part.candidates("labels"))
    chosen = own or ([] if described else codes[-1:])
    for row in chosen:
        content.markers = column_markers(signal[row], content.rate(part.config))
        content.used.add("variables.labels")
        content.notes.append(f"the labels are channel {names[row]}; data.label_column chooses.")
    if others := sorted({*clocks, *codes, *chosen}):
        content.signal = np.delete(signal, others, axis=0)
        content.channels = content.channels and np.delete(names, others).tolist()
        if np.size(content.microvolts) == len(signal):
            content.microvolts = np.delete(content.microvolts, others)
        content.notes.append(
            f"left out as clocks or codes: channel {listing(names[r] for r in others)}."
        )
    return bool(chosen)


def _add_events(part: Part, content: Content) -> None:
    n_times, sfreq = content.signal.shape[-1], content.rate(part.config)
    found = part.labels()
    starts = [(n, v.ravel()) for n, v in part.candidates("onsets") if _are_onsets(v, n_times)]
    if found and not any(onsets.size > 1 for _, onsets in starts):
        # Whatever its name, the only vector that rises with the labels.
        shape = found[0][1].shape
        rising = [(n, v) for n, v in part.unnamed() if v.shape == shape and _are_onsets(v, n_times)]
        rising = [pair for pair in rising if len(np.unique(pair[1])) == pair[1].size > 4]
        starts = rising if len(rising) == 1 else starts
    for name, values in found:
        part.take("labels", name, content)
        struct = name.rpartition(".")[0]
        paired = [(n, v) for n, v in starts if n != name and len(v) in (values.shape or (1,))]
        if values.shape == (n_times,):
            content.markers = column_markers(values, sfreq)
        elif is_one_hot(values) and n_times in values.shape:
            rows = values if len(values) == n_times else values.T
            content.markers = column_markers((rows.argmax(1) + 1) * rows.any(1), sfreq)
            content.notes.append("the one-hot labels are numbered from 1.")
        elif paired and not len(np.unique(values)) == values.size > 8:  # else they are no codes
            source, onsets = min(paired, key=lambda pair: not pair[0].startswith(struct))
            markers = label_markers(values, len(onsets), part, content)
            _place(markers, source, onsets, part, content)
        elif values.ndim == 2 and is_numeric(values) and min(values.shape) <= 5:
            _add_table(name, values, part, content)
        elif not values.ndim and values.dtype.kind in "Uiuf" and name == found[0][0] and not starts:
            content.markers = [Marker(texts(values)[0], 0.0, n_times / sfreq)]
        else:
            del part.taken["labels"]
            continue
        return
    if starts and (part.of_class or not found):
        _place([Marker("")] * len(starts[0][1]), *starts[0], part, content)
        if len(content.markers) == 1 and rank(starts[0][0], "cue") is not None:
            content.cue = content.markers[0].onset
    elif found and part.names("labels") and not part.of_class:
        raise UserError(
            f"{part.path}: the signal is {content.signal.shape} and the labels '{found[0][0]}' "
            f"{found[0][1].shape}. Give a label for each sample, rows of (sample, code), or their "
            "onsets with data.variables.onsets. If trials lie end to end, name the axes in order: "
            "'data.axes=[channel,trial,time]'; if each is a row, also name data.channels."
        )


def _are_onsets(values: np.ndarray, n_times: int) -> bool:
    if not is_numeric(values) or values.ndim > 1 or values.size >= n_times / 2:
        return False
    return values.size < 3 or bool(np.mean(np.diff(values.astype(float)) >= 0) > 0.9)


def _place(
    markers: list[Marker], name: str, onsets: np.ndarray, part: Part, content: Content
) -> None:
    part.take("onsets", name, content)
    seconds = in_seconds(onsets.astype(float), name, part.first, content, part.config, part.path)
    pairs = zip(markers, seconds.tolist(), strict=True)
    content.markers = [marker._replace(onset=at) for marker, at in pairs if np.isfinite(at)]
    if re.search(r"(?i)(^|\.)(trial_?(start\w*)?|trig)$", name):
        content.notes.append(
            f"time 0 is at '{name}', which may be the start of a trial and not its cue. In BNCI's "
            "files the cue comes 2 or 3 s later: see data.tmin."
        )


def _add_table(name: str, values: np.ndarray, part: Part, content: Content) -> None:
    """Rows of an onset, a code and perhaps a duration, in any order."""
    columns = list((values if values.shape[1] <= 5 else values.T).T.astype(float))
    rising = [i for i, column in enumerate(columns) if np.mean(np.diff(column) >= 0) > 0.9] or [0]
    widest = max(np.ptp(columns[i]) for i in rising)
    at = next(i for i in rising if np.ptp(columns[i]) >= 0.9 * widest)
    wanted = set(part.config.markers)

    def promise(index: int) -> tuple[int, ...]:
        codes = set(texts(columns[index]))
        whole = not np.any(columns[index] % 1)
        return len(wanted & codes), whole, len(codes) > 1, codes != {"0"}, -len(codes), index

    others = [index for index in range(len(columns)) if index != at]
    is_of_mne = at == 0 and len(columns) == 3 and np.mean(columns[1] == 0) > 0.5
    code = 2 if is_of_mne else max(others, key=promise)
    if (at, code) != (0, len(columns) - 1):
        content.notes.append(f"of '{name}', column {at + 1} is the onset and {code + 1} the code.")
    onsets = in_seconds(columns[at], name, 0, content, part.config, part.path).tolist()
    content.markers = list(map(Marker, texts(columns[code]), onsets))
