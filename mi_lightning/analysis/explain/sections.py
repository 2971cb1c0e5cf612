"""Builds the sections of the `explain` report: attribution, attention, ERD/ERS and features."""

from collections.abc import Iterator, Sequence, Sized

import numpy as np

from mi_lightning.analysis.explain import figures, scalp
from mi_lightning.analysis.explain.erd import Erd
from mi_lightning.analysis.explain.folds import FoldExplanation, stability
from mi_lightning.analysis.page import ReportSection
from mi_lightning.analysis.style import Plot
from mi_lightning.analysis.table_formats import ReportTable, format_number
from mi_lightning.decoding.decoder import Decoder
from mi_lightning.errors import format_list

_GRADIENT_TITLES = {"integrated_gradients": "Integrated gradients", "saliency": "Saliency"}
_METHOD_TITLES = _GRADIENT_TITLES | {"cam": "Grad-CAM", "attention": "Attention"}
_METHOD_CAPTIONS = {
    "integrated_gradients": "What makes the network favour a trial's true class more than it does "
    "for a trial of another class. Red is evidence for the class, and blue against it.",
    "saliency": "How much the decision moves with each sample. That includes electrodes which "
    "carry no class information and only cancel noise.",
}
_MAX_TSNE_FOLDS = 9
_MIN_TSNE_TRIALS = 4
_FLAT_ATTENTION_RANGE = 0.1  # Attention that varies by less than this counts as even.


def _sample_times(decoder: Decoder) -> np.ndarray:
    """Return the time of each sample in the decoder's input, in seconds from the cue."""
    return decoder.tmin + np.arange(decoder.n_times) / decoder.sfreq


def _time_span(decoder: Decoder) -> tuple[float, float]:
    """Return the start and the end of the decoder's input, in seconds from the cue."""
    return decoder.tmin, decoder.tmin + decoder.n_times / decoder.sfreq


def _stack_maps(folds: list[FoldExplanation], method: str) -> np.ndarray | None:
    """Stack one method's maps to the shape (fold, class, ...). Return None if a fold has none."""
    if not all(method in fold.maps for fold in folds):
        return None
    return np.stack([fold.maps[method] for fold in folds])


def _maps_by_title(folds: list[FoldExplanation], titles: dict[str, str]) -> dict[str, np.ndarray]:
    """Return the stacked maps of each method in `titles` that all folds have, by its title."""
    stacked = {title: _stack_maps(folds, method) for method, title in titles.items()}
    return {title: values for title, values in stacked.items() if values is not None}


def attribution_section(folds: list[FoldExplanation]) -> ReportSection:
    """Build the section that shows which electrodes and times drive the decisions.

    Args:
        folds: The explained folds. Their decoders must all take the same input.
    """
    decoder, section = folds[0].decoder, ReportSection("Attribution")
    maps = _maps_by_title(folds, _GRADIENT_TITLES)
    if not maps:
        section.notes.append(
            "Saliency, integrated gradients and Grad-CAM need a network's gradients, so they do "
            "not apply to a classical model."
        )
        return section
    channels, times = decoder.channels, _sample_times(decoder)
    time_courses = {}  # Each has the shape (fold, class, time).
    for title, values in _maps_by_title(folds, _METHOD_TITLES).items():
        has_channel_axis = values.ndim == 4
        course = values.mean(2) if has_channel_axis else values
        time_courses[title] = figures.smoothed(course, decoder.sfreq)
    by_electrode = {title: np.nanmean(values, (1, 3)) for title, values in maps.items()}
    shares = {}
    for title, values in by_electrode.items():
        mean_over_folds = values.mean(0)
        shares[title] = mean_over_folds / np.abs(mean_over_folds).sum()

    main_title = _GRADIENT_TITLES["integrated_gradients"]
    order = np.argsort(-shares[main_title])
    strongest = format_list(f"{channels[row]} ({shares[main_title][row]:.0%})" for row in order[:3])
    evidence = np.nanmean(time_courses[main_title], (0, 1)).clip(0)
    low, high = np.interp([0.25, 0.75], evidence.cumsum() / evidence.sum(), times)
    section.summary = (
        f"Integrated gradients are largest at {strongest}, and the middle half of their total "
        f"lies between {low:.2f} and {high:.2f} s."
    )

    for method, title in _GRADIENT_TITLES.items():
        section.parts.extend(_gradient_plots(method, maps[title], decoder))
    caption = (
        "Lines are the mean over folds, and bands span their quartiles. A flat line means that "
        "all times matter equally."
    )
    figure = figures.time_courses(time_courses, times, decoder.classes)
    section.parts.append(Plot("time", "Over time", caption, figure))
    section.parts.append(_electrode_table(shares, channels, order))
    section.parts.append(_stability_table(time_courses, by_electrode))

    located = scalp.scalp_positions(channels)
    unlocated = [name for row, name in enumerate(channels) if row not in located]
    if unlocated:
        section.notes.append(
            "These channels have no known position, so the scalp maps leave them out: "
            f"{format_list(unlocated)}."
        )
    if _METHOD_TITLES["cam"] not in time_courses:
        section.notes.append(
            "Grad-CAM does not apply, because this network names no convolutional layer for it."
        )
    return section


def _electrode_table(
    shares: dict[str, np.ndarray], channels: Sequence[str], order: np.ndarray
) -> ReportTable:
    """Tabulate each electrode's share of each method's attribution, with the rows in `order`."""
    rows = []
    for row in order:
        percentages = [format_number(100 * share[row]) for share in shares.values()]
        rows.append([channels[row], *percentages])
    caption = (
        "Each value is a percentage of the total. A negative share is evidence against the true "
        "class."
    )
    return ReportTable(
        "electrodes", "Share of each electrode", caption, ["Electrode", *shares], rows
    )


def _stability_table(
    time_courses: dict[str, np.ndarray], by_electrode: dict[str, np.ndarray]
) -> ReportTable:
    """Tabulate how similar the folds' maps are, over time and over electrodes.

    Args:
        time_courses: The values for each method's title, of shape (fold, class, time).
        by_electrode: The values of shape (fold, channel), for the methods that have them.
    """
    rows = []
    for title, values in time_courses.items():
        over_time = stability(np.nanmean(values, 1))
        over_electrodes = stability(by_electrode[title]) if title in by_electrode else None
        rows.append([title, format_number(over_time, ".2f"), format_number(over_electrodes, ".2f")])
    caption = (
        "Each value is the mean correlation between the profiles of two folds, where 1 means the "
        "same shape. It needs at least two folds whose profiles are not flat. The folds share "
        "their seed, so a decoder that has learnt little can look stable."
    )
    header = ["Method", "Over time", "Over electrodes"]
    return ReportTable("stability", "Stability across folds", caption, header, rows)


def _gradient_plots(method: str, values: np.ndarray, decoder: Decoder) -> Iterator[Plot]:
    """Yield one method's heat maps, and its scalp maps if the electrodes have positions.

    Args:
        method: A key of `_GRADIENT_TITLES`.
        values: Its maps, of shape (fold, class, channel, time).
        decoder: A decoder that gives the names of the classes and channels, and the times.
    """
    title, channels = _GRADIENT_TITLES[method], decoder.channels
    means = dict(zip(decoder.classes, np.nanmean(values, 0), strict=True))
    smoothed = {name: figures.smoothed(mean, decoder.sfreq) for name, mean in means.items()}
    axis_labels = figures.TIME_LABEL, "Electrode"
    heat_maps = figures.heat_maps(smoothed, channels, _time_span(decoder), axis_labels)
    caption = f"{_METHOD_CAPTIONS[method]} The mean over trials and folds, smoothed over 0.25 s."
    yield Plot(method, title, caption, heat_maps)

    by_electrode = {name: mean.mean(1) for name, mean in means.items()}
    per_row, is_signed = _heads_per_row(decoder.classes), method != "saliency"
    heads = scalp.scalp_maps(by_electrode, channels, figures.STRENGTH_LABEL, per_row, is_signed)
    if heads:
        yield Plot(f"{method}_scalp", f"{title} on the scalp", "The mean over time.", heads)


def attention_section(folds: list[FoldExplanation]) -> ReportSection:
    """Build the section that shows a network's attention over time and over learned channels.

    Args:
        folds: The explained folds. Their decoders must all take the same input.
    """
    decoder, section = folds[0].decoder, ReportSection("Attention")
    names = [fold.fold for fold in folds]
    over_time = _stack_maps(folds, "attention")
    if over_time is not None:
        profiles = np.nanmean(over_time, 1)
        ending = ", so it favours no time" if np.ptp(profiles) < _FLAT_ATTENTION_RANGE else ""
        section.summary = (
            f"Attention over time ranges from {profiles.min():.2f} to {profiles.max():.2f} times "
            f"an even spread{ending}."
        )
        axis_labels = figures.TIME_LABEL, "Fold"
        figure = figures.heat_maps({"": profiles}, names, _time_span(decoder), axis_labels)
        caption = (
            "The mean over trials, heads, queries and layers. Convolutions or an LSTM have already "
            "mixed other times into each time step. So this shows where the network reads, and "
            "not when the evidence arose."
        )
        section.parts.append(Plot("attention_time", "Attention over time", caption, figure))

    # A search may have given the folds different numbers of features, which cannot be stacked.
    shapes = {np.shape(fold.maps.get("feature_attention", np.empty(0))) for fold in folds}
    over_features = _stack_maps(folds, "feature_attention") if len(shapes) == 1 else None
    if over_features is not None:
        span = 0.5, over_features.shape[2] + 0.5
        profiles = np.nanmean(over_features, 1)
        figure = figures.heat_maps({"": profiles}, names, span, ("Learned channel", "Fold"))
        figure.axes[0].locator_params("x", integer=True)
        caption = (
            "These are feature maps or slices of an LSTM's state, not electrodes. They have no "
            "place on the scalp, and each fold learns its own, so rows cannot be compared."
        )
        section.parts.append(Plot("attention_features", "Over channels", caption, figure))
    if not section.parts:
        section.notes.append("Attention maps do not apply: this model reports no attention.")
    return section


def erd_section(erd: Erd | None, decoder: Decoder) -> ReportSection:
    """Build the section that shows how band power changes during imagery.

    Args:
        erd: The measured changes, or None if they could not be measured.
        decoder: A decoder that gives the names of the channels.
    """
    section = ReportSection("ERD/ERS")
    if erd is None:
        section.notes.append(
            "ERD/ERS cannot be measured, because the trials are too short or their sampling rate "
            "is too low."
        )
        return section
    channels, (start, end) = decoder.channels, erd.baseline
    if end > 0:
        section.notes.append(
            f"The data has too little signal before the cue, so the ERD/ERS baseline is {start:g} "
            f"to {end:g} s, inside the trial. Any change that has begun by then is understated."
        )
    caption = (
        f"Band power relative to the shaded baseline, {start:g} to {end:g} s. Values below zero "
        "are desynchronisation. This describes the data, and not the decoder. It uses "
        f"{erd.n_trials} trials of all sessions before preprocessing, and every subject has the "
        "same weight."
    )
    figure = figures.erd_courses(erd, channels, erd.classes)
    section.parts.append(Plot("erd", "Over time", caption, figure))

    means = {}  # Each has one value for each channel.
    for band, change in erd.change.items():
        for index, name in enumerate(erd.classes):
            means[f"{band}: {name}"] = np.nanmean(change[:, index][..., erd.during_imagery], (0, 2))
    imagery_times = erd.times[erd.during_imagery]
    caption = f"The mean from {imagery_times[0]:.1f} to {imagery_times[-1]:.1f} s."
    per_row = _heads_per_row(erd.classes)
    heads = scalp.scalp_maps(means, channels, "Change in power (%)", per_row, signed=True)
    if heads:
        section.parts.append(Plot("erd_scalp", "On the scalp", caption, heads))
    rows = []
    for row, channel in enumerate(channels):
        rows.append([channel, *(format_number(mean[row], "+.1f") for mean in means.values())])
    section.parts.append(
        ReportTable("erd", "Change in power, %", caption, ["Electrode", *means], rows)
    )
    return section


def features_section(folds: list[FoldExplanation]) -> ReportSection:
    """Build the section that shows how well each fold's features separate the classes."""
    section = ReportSection("Features")
    mean = format_number(float(np.nanmean([fold.separation for fold in folds])), ".2f")
    section.summary = (
        f"The classes' mean silhouette among the features is {mean}. A value of 0 means that they "
        "are mixed, and 1 that they are well apart."
    )
    shown = [fold for fold in folds if len(fold.y) >= _MIN_TSNE_TRIALS][:_MAX_TSNE_FOLDS]
    if shown:
        caption = (
            f"Test trials of {len(shown)} of the folds. Distances between clusters mean little."
        )
        section.parts.append(Plot("tsne", "t-SNE", caption, figures.embeddings(shown)))
    rows = [[fold.fold, str(len(fold.y)), format_number(fold.separation, ".3f")] for fold in folds]
    caption = "The silhouette is measured on the classifier's input, and not on the t-SNE."
    header = ["Fold", "Trials", "Silhouette"]
    section.parts.append(ReportTable("separation", "Separation", caption, header, rows))
    return section


def _heads_per_row(classes: Sized) -> int:
    """Return how many scalp maps go in one row: one for each class, but at most four."""
    return min(len(classes), 4)
