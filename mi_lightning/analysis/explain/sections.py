"""The four parts of an explanation."""

from collections.abc import Iterator, Sized

import numpy as np

from mi_lightning.analysis.explain import figures, scalp
from mi_lightning.analysis.explain.erd import Erd
from mi_lightning.analysis.explain.folds import Explained, stability
from mi_lightning.analysis.page import Section
from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.table_formats import Table, number
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import listing

_GRADIENTS = {"integrated_gradients": "Integrated gradients", "saliency": "Saliency"}
_METHODS = _GRADIENTS | {"cam": "Grad-CAM", "attention": "Attention"}
_MEANINGS = {
    "integrated_gradients": "What makes the network favour a trial's true class more than it does "
    "for a trial of another class. Red is evidence for the class, and blue against it.",
    "saliency": "How much the decision moves with each sample. That includes electrodes which "
    "carry no class information and only cancel noise.",
}
_MOST_EMBEDDED = 9


def _times(decoder: Decoder) -> np.ndarray:
    return decoder.tmin + np.arange(decoder.n_times) / decoder.sfreq


def _span(decoder: Decoder) -> tuple[float, float]:
    return decoder.tmin, decoder.tmin + decoder.n_times / decoder.sfreq


def _stacked(folds: list[Explained], names: dict[str, str]) -> dict[str, np.ndarray]:
    """By title: (fold, class, ...)."""
    have = [name for name in names if all(name in fold.maps for fold in folds)]
    return {names[name]: np.stack([fold.maps[name] for fold in folds]) for name in have}


def attribution_section(folds: list[Explained]) -> Section:
    decoder, section = folds[0].decoder, Section("Attribution")
    if not (maps := _stacked(folds, _GRADIENTS)):
        section.notes.append(
            "Saliency, integrated gradients and Grad-CAM need a network's gradients, so they do "
            "not apply to a classical model."
        )
        return section
    channels, times = decoder.channels, _times(decoder)
    courses = {
        title: figures.smoothed(values.mean(2) if values.ndim == 4 else values, decoder.sfreq)
        for title, values in _stacked(folds, _METHODS).items()
    }
    electrodes = {title: np.nanmean(values, (1, 3)) for title, values in maps.items()}
    shares = {title: own.mean(0) / np.abs(own.mean(0)).sum() for title, own in electrodes.items()}
    first = _GRADIENTS["integrated_gradients"]
    order, course = np.argsort(-shares[first]), np.nanmean(courses[first], (0, 1)).clip(0)
    low, high = np.interp([0.25, 0.75], course.cumsum() / course.sum(), times)
    section.lead = (
        "Integrated gradients are largest at "
        f"{listing(f'{channels[row]} ({shares[first][row]:.0%})' for row in order[:3])}, and the "
        f"middle half of their total lies between {low:.2f} and {high:.2f} s."
    )
    section.parts = [
        *(plot for name in _GRADIENTS for plot in _maps(name, maps[_GRADIENTS[name]], decoder)),
        Plot(
            "time",
            "Over time",
            "The mean over folds, and their quartiles. A flat line favours no time.",
            figures.time_courses(courses, times, decoder.classes),
        ),
        Table(
            "electrodes",
            "Share of each electrode",
            "Per cent of the whole; a negative share spoke against the true class.",
            ["Electrode", *shares],
            [[channels[i], *(number(100 * own[i]) for own in shares.values())] for i in order],
        ),
        Table(
            "stability",
            "Stability across folds",
            "The mean correlation between two folds' profiles: 1 is the same shape. It takes two "
            "folds, and profiles that are not flat. Folds share their seed, so a decoder that has "
            "learnt little can look stable.",
            ["Method", "Over time", "Over electrodes"],
            [
                [
                    title,
                    number(stability(np.nanmean(values, 1)), ".2f"),
                    number(stability(electrodes[title]) if title in electrodes else None, ".2f"),
                ]
                for title, values in courses.items()
            ],
        ),
    ]
    placed = scalp.places(channels)
    if unplaced := [name for row, name in enumerate(channels) if row not in placed]:
        section.notes.append(f"Not on the scalp maps, for lack of a position: {listing(unplaced)}.")
    if _METHODS["cam"] not in courses:
        section.notes.append("Grad-CAM does not apply: this network names no convolutional layer.")
    return section


def _maps(method: str, values: np.ndarray, decoder: Decoder) -> Iterator[Plot]:
    title, channels = _GRADIENTS[method], decoder.channels
    means = dict(zip(decoder.classes, np.nanmean(values, 0), strict=True))
    smooth = {name: figures.smoothed(mean, decoder.sfreq) for name, mean in means.items()}
    heat = figures.heat_maps(smooth, channels, _span(decoder), (figures.TIME, "Electrode"))
    caption = f"{_MEANINGS[method]} The mean over trials and folds, smoothed over 0.25 s."
    yield Plot(method, title, caption, heat)
    flat, signed = {name: mean.mean(1) for name, mean in means.items()}, method != "saliency"
    if heads := scalp.scalp_maps(flat, channels, figures.RELATIVE, _row(decoder.classes), signed):
        yield Plot(f"{method}_scalp", f"{title} on the scalp", "The mean over time.", heads)


def attention_section(folds: list[Explained]) -> Section:
    decoder, section = folds[0].decoder, Section("Attention")
    names = [fold.fold for fold in folds]
    for values in _stacked(folds, {"attention": ""}).values():
        profiles = np.nanmean(values, 1)
        section.lead = (
            f"Attention over time ranges from {profiles.min():.2f} to {profiles.max():.2f} times "
            f"an even spread{', so it favours no time' * bool(np.ptp(profiles) < 0.1)}."
        )
        figure = figures.heat_maps({"": profiles}, names, _span(decoder), (figures.TIME, "Fold"))
        caption = (
            "The mean over trials, heads, queries and layers. A step has already drawn on other "
            "times, through convolutions or an LSTM, so this shows where the network reads, not "
            "where the evidence arose."
        )
        section.parts.append(Plot("attention_time", "Attention over time", caption, figure))
    if len({np.shape(fold.maps.get("feature_attention", np.empty(0))) for fold in folds}) == 1:
        for values in _stacked(folds, {"feature_attention": ""}).values():
            span, axis = (0.5, values.shape[2] + 0.5), ("Learned channel", "Fold")
            figure = figures.heat_maps({"": np.nanmean(values, 1)}, names, span, axis)
            figure.axes[0].locator_params("x", integer=True)
            caption = (
                "These are feature maps or slices of an LSTM's state, not electrodes. They have no "
                "place on the scalp, and each fold learns its own, so rows cannot be compared."
            )
            section.parts.append(Plot("attention_features", "Over channels", caption, figure))
    if not section.parts:
        section.notes.append("Attention maps do not apply: this model reports no attention.")
    return section


def erd_section(erd: Erd | None, decoder: Decoder) -> Section:
    if erd is None:
        return Section("ERD/ERS", notes=["The trials are too short or coarse to measure ERD/ERS."])
    (start, end), task, notes = erd.baseline, erd.times[erd.task], []
    if end > 0:
        notes.append(
            f"The data has too little from before the cue, so the ERD/ERS baseline is {start:g} "
            f"to {end:g} s, inside the trial. Any change that has begun by then is understated."
        )
    means = {
        f"{band}: {name}": np.nanmean(change[:, index][..., erd.task], (0, 2))
        for band, change in erd.change.items()
        for index, name in enumerate(erd.classes)
    }
    channels, during = decoder.channels, f"The mean from {task[0]:.1f} to {task[-1]:.1f} s."
    heads = scalp.scalp_maps(means, channels, "Change in power (%)", _row(erd.classes), signed=True)
    caption = (
        f"Band power against the shaded baseline, {start:g} to {end:g} s; below zero is "
        f"desynchronisation. It describes the data, not the decoder: {erd.n_trials} trials of all "
        "sessions, before preprocessing, with every subject weighing the same."
    )
    rows = [
        [c, *(number(own[i], "+.1f") for own in means.values())] for i, c in enumerate(channels)
    ]
    parts: list[Table | Plot] = [
        Plot("erd", "Over time", caption, figures.erd_courses(erd, channels, erd.classes)),
        *([Plot("erd_scalp", "On the scalp", during, heads)] if heads else []),
        Table("erd", "Change in power, %", during, ["Electrode", *means], rows),
    ]
    return Section("ERD/ERS", "", notes, parts)


def features_section(folds: list[Explained]) -> Section:
    mean = number(float(np.nanmean([fold.separation for fold in folds])), ".2f")
    lead = f"The classes' mean silhouette among the features is {mean}: 0 is mixed, 1 is apart."
    rows = [[fold.fold, str(len(fold.y)), number(fold.separation, ".3f")] for fold in folds]
    caption = "Measured on the classifier's input, not on the t-SNE."
    header = ["Fold", "Trials", "Silhouette"]
    section = Section(
        "Features", lead, [], [Table("separation", "Separation", caption, header, rows)]
    )
    if shown := [fold for fold in folds if len(fold.y) > 3][:_MOST_EMBEDDED]:
        caption = (
            f"Test trials of {len(shown)} of the folds. Distances between clusters mean little."
        )
        section.parts.insert(0, Plot("tsne", "t-SNE", caption, figures.embeddings(shown)))
    return section


def _row(classes: Sized) -> int:
    return min(len(classes), 4)
