"""An array of trials, or a list of them: its axes, labels and the place of the cue."""

import re
from itertools import product

import numpy as np

from mi_lightning.data.formats import clock, ragged
from mi_lightning.data.formats.arrays.labels import is_trigger_line, label_markers, locked_events
from mi_lightning.data.formats.arrays.per_trial import (
    OWNERS,
    check_length,
    is_for_each_trial,
    names_owner_or_group,
)
from mi_lightning.data.formats.arrays.roles import (
    PICKLED,
    Part,
    as_array,
    is_numeric,
    pickled,
    rank,
    texts,
)
from mi_lightning.data.formats.arrays.timing import add_clock, add_rate_of_clock
from mi_lightning.data.formats.content import Content, Marker, SettingMismatchError
from mi_lightning.errors import UserError, listing

_AXES = ("trial", "channel", "time")
_TIMELY = re.compile(r"(?i)base|before|offset|delay|onset|start|window|interval|cue|stim|trig|fix")
_RECORDS = re.compile(r"(?i)(^|[._])(ur\w+|cfg|etc|reject|grad|elec\w*|chan\w*|epoch|events?)\.")
_USUAL = [(0, 1, 2), (2, 1, 0), (2, 0, 1), (0, 2, 1), (1, 0, 2), (1, 2, 0)]


def arrange_trials(part: Part, content: Content) -> dict[str, list[str]]:
    """Returns each trial's subject, session and run, as far as the file gives them."""
    owners: dict[str, list[str]] = {}
    if isinstance(part.signal, list):
        _stack(part, content)
    else:
        owners = _declared_axes(part, content) if part.config.axes else _likely_axes(part, content)
        _place_cue(part, content)
    _leave_out_triggers(content)
    count = len(content.signal)
    if "label" in owners:
        content.markers = list(map(Marker, owners.pop("label")))
    else:
        _add_labels(part, content)
    for role in OWNERS:
        if role in owners or part.config.named(role):
            continue
        vectors = [pair for pair in part.candidates(role) if pair[1].ndim == 1]
        for name, values in sorted(vectors, key=lambda pair: len(pair[1]) != count):
            if len(values) == count or is_for_each_trial(values, count):
                check_length(name, values, count, part.path)
                part.take(role, name, content)
                owners[role] = texts(values)
                break
            content.notes.append(f"'{name}' is not used, as it has no value for each trial.")
    return owners


def unused_vectors(part: Part) -> dict[str, np.ndarray]:
    """The vectors that have no role yet, apart from a toolbox's own records."""
    for name, value in part.held.items():
        if value is PICKLED and names_owner_or_group(name):
            raise pickled(part.path, name)
    vectors = {
        name: as_array(value)
        for name, value in part.held.items()
        if name not in part.taken.values() and not _RECORDS.search(name)
        if rank(name, "classes") is None and rank(name, "rejected") is None
    }
    return {name: values for name, values in vectors.items() if values.ndim == 1}


def unfolded(part: Part, content: Content) -> np.ndarray:
    """A matrix in which two of `data.axes` run together, as trials that lie end to end."""
    signal, axes, found = part.signal, list(part.config.axes or ()), part.labels()
    if set(axes) != set(_AXES) or not found or found[0][1].ndim > 1 or part.names("onsets"):
        return signal
    sizes = {
        "trial": found[0][1].size,
        "channel": len(content.channels or part.config.channels or ()),
    }
    if axes[0] == "channel" or (axes[-1] == "channel" and len(signal) != sizes["trial"]):
        sizes["channel"] = signal.shape[axes[-1] == "channel"]
    n_times, rest = divmod(signal.size, sizes["trial"] * sizes["channel"] or signal.size + 1)
    shape = [sizes.get(axis, n_times) for axis in axes]
    fits = not rest and n_times > 1 and (shape[0] == len(signal) or shape[-1] == signal.shape[1])
    return signal.reshape(shape) if fits else signal


def _leave_out_triggers(content: Content) -> None:
    """Among unnamed channels, a trigger line would hand a model the labels."""
    lines = content.signal.swapaxes(0, 1)
    rows = [] if content.channels else [r for r, x in enumerate(lines) if is_trigger_line(x)]
    if 0 < len(rows) < len(lines):
        content.signal = np.delete(content.signal, rows, axis=1)
        content.notes.append(f"left out as codes: channel {listing(row + 1 for row in rows)}.")


def _declared_axes(part: Part, content: Content) -> dict[str, list[str]]:
    axes: list[str] = list(part.config.axes or ())
    content.used.add("axes")
    if len(axes) != part.signal.ndim:
        raise SettingMismatchError(
            f"data.axes names {len(axes)} axes, but '{part.name}' of {part.path} is "
            f"{part.signal.shape}.",
            "axes",
        )
    outer = [axis for axis in axes if axis not in _AXES[1:]]
    signal = part.signal.transpose([axes.index(axis) for axis in (*outer, *_AXES[1:])])
    content.signal = signal.reshape(-1, *signal.shape[-2:])
    places = list(product(*(range(part.first, part.first + n) for n in signal.shape[:-2])))
    return {a: [str(p[i]) for p in places] for i, a in enumerate(outer) if a != "trial"}


def _likely_axes(part: Part, content: Content) -> dict[str, list[str]]:
    shape, names = part.signal.shape, content.channels
    if len(shape) > 3:
        raise UserError(
            f"{part.path}: '{part.name}' is {shape}. Name its axes, as in "
            "'data.axes=[label,trial,channel,time]'; subject, session and run are axes too."
        )
    orders = [
        order
        for order in _USUAL
        if (shape[order[1]] == len(names) if names else shape[order[1]] <= shape[order[2]])
    ]
    if not orders:
        raise UserError(
            f"{part.path} names {len(names or ())} channels, but its signal is {shape}."
        )
    for role, axis in (("time", 2), ("labels", 0)):
        fitting = (
            [order for order in orders if shape[order[axis]] == length]
            for _, values in (part.labels() if role == "labels" else part.candidates(role))
            for length in values.shape
        )
        orders = next(filter(None, fitting), orders)
    expected = len(part.config.channels or ())
    order = max(orders, key=lambda order: (shape[order[2]], shape[order[1]] == expected))
    if sum(shape[other[2]] == shape[order[2]] for other in orders) > 1:
        axes = ",".join(_AXES[order.index(axis)] for axis in range(3))
        content.notes.append(f"its axes {shape} are taken to be 'data.axes=[{axes}]'.")
    content.signal = part.signal.transpose(order)
    return {}


def _stack(part: Part, content: Content) -> None:
    trials, names = part.signal, content.channels
    if axes := [axis for axis in part.config.axes or () if axis != "trial"]:
        content.used.add("axes")
        across = axes.index("channel")
    else:
        fixed = [a for a in (0, 1) if len({np.shape(t)[a : a + 1] for t in trials}) == 1]
        across = min(
            fixed or [0], key=lambda a: (trials[0].shape[a] != len(names or ()), trials[0].shape[a])
        )
    trials = [trial.T if across else trial for trial in trials]
    if len({trial.shape[:-1] for trial in trials}) > 1:
        raise UserError(f"{part.path}: the trials of '{part.name}' differ in their channels.")
    starts = [0.0] * len(trials)
    for name in part.names("time"):
        times = part.held[name]
        if isinstance(times, list) and [np.size(t) for t in times] == [t.shape[1] for t in trials]:
            starts = [clock.first_sample(time) for time in times]
            part.take("time", name, content)
            content.clock = times[0]
            break
    content.signal = trials[0]
    add_rate_of_clock(part, content)
    ragged.stack(trials, starts, content, part.config)
    if "time" not in part.taken:
        _place_cue(part, content)


def _place_cue(part: Part, content: Content) -> None:
    n_times = content.signal.shape[-1]
    add_clock(part, content)
    sfreq = content.rate(part.config)
    single = [
        (role, name, float(values))
        for role in ("start", "cue")
        for name, values in part.candidates(role)
        if is_numeric(values) and not values.ndim
        if role == "cue" or values < 0 or rank(name, role) in (0, 1)  # `t0` may be the time of day
    ]
    if single:
        role, name, value = single[0]
        in_samples = "sample" in name.lower() or value > n_times / sfreq
        content.start = value if role == "start" else -abs(value) / (sfreq if in_samples else 1)
        if role == "cue":
            content.notes.append(f"the cue is {-content.start:g} s into each trial, by '{name}'.")
    elif content.clock is not None:
        start = clock.first_sample(content.clock) / sfreq
        if start <= 0 or part.config.tmin >= start - 0.5 / sfreq:
            content.start = start
        else:
            content.notes.append(
                f"its trials start at {start:g} s by '{part.taken['time']}', which is later than "
                "data.tmin. Time is counted from their first sample instead."
            )
    elif timely := [
        f"{name}={values}"
        for name, values in part.unnamed()
        if is_numeric(values) and values.size in (1, 2) and _TIMELY.search(name)
    ]:
        content.notes.append(
            f"time 0 is each trial's first sample; not used: {listing(timely, 5)}. If the cue "
            "comes later, set data.tmin."
        )


def _add_labels(part: Part, content: Content) -> None:
    count, _, n_times = content.signal.shape
    found = part.labels()
    for name, values in found:
        latency = as_array(part.held.get(name.rpartition(".")[0] + ".latency", []))
        # EEGLAB counts through the epochs. A later latency is one of the continuous recording.
        if (
            latency.size == values.size
            and count - 1 < latency.max() / n_times <= count + 1 / n_times
        ):
            cue = -content.start * content.rate(part.config)
            content.markers = locked_events(texts(values), latency - 1, (count, n_times), cue)
        elif count in (values.shape or (1,)) and values.ndim < 3:
            part.take("labels", name, content)
            content.markers = label_markers(values, count, part, content)
            if latency.size == values.size:
                content.notes.append(f"the events of '{name}' are matched to the trials in order.")
        if content.markers:
            part.take("labels", name, content)
            return
    if found and part.names("labels") and not part.of_class:
        raise SettingMismatchError(
            f"{part.path}: the signal is {content.signal.shape}, which does not fit the "
            f"{found[0][1].size} labels of '{found[0][0]}'. See data.variables and data.axes.",
            "axes",
        )
