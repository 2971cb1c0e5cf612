"""Builds the sections of the report on what a trained decoder responds to (`explain` command).

The sections are attribution, attention, ERD/ERS and features.
"""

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

# These methods give a value for each electrode and time. The others give one only for each time.
_ELECTRODE_METHOD_TITLES = {"integrated_gradients": "Integrated gradients", "saliency": "Saliency"}
_ALL_METHOD_TITLES = _ELECTRODE_METHOD_TITLES | {"cam": "Grad-CAM", "attention": "Attention"}
_METHOD_CAPTIONS = {
    "integrated_gradients": (
        "This shows which parts of a trial make the network favour the true class, compared with "
        "a trial of another class. Red is evidence for the true class, and blue is evidence "
        "against it."
    ),
    "saliency": (
        "This shows how strongly the network's output reacts to a small change in each sample. An "
        "electrode can be strong here even if it has no class information and only cancels noise."
    ),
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
    """Stack the folds' maps of one attribution method, such as "saliency".

    The result has the shape (fold, class, ...). It is None if any fold lacks that method.
    """
    if not all(method in fold.maps for fold in folds):
        return None
    return np.stack([fold.maps[method] for fold in folds])


def _maps_by_title(folds: list[FoldExplanation], titles: dict[str, str]) -> dict[str, np.ndarray]:
    """Return the maps of each attribution method as (fold, class, ...), keyed by its title.

    `titles` maps methods to titles, such as "cam" to "Grad-CAM". A method is omitted if any fold
    lacks it.
    """
    stacked = {title: _stack_maps(folds, method) for method, title in titles.items()}
    return {title: values for title, values in stacked.items() if values is not None}


def attribution_section(folds: list[FoldExplanation]) -> ReportSection:
    """Build the section that shows which electrodes and times drive the decisions.

    Args:
        folds: The explained folds. Their decoders must all take the same input.
    """
    decoder, section = folds[0].decoder, ReportSection("Attribution")
    # Only some methods tell the electrodes apart. Their maps are (fold, class, channel, time).
    maps = _maps_by_title(folds, _ELECTRODE_METHOD_TITLES)
    if not maps:
        section.notes.append(
            "Saliency, integrated gradients and Grad-CAM need a network's gradients, so they do "
            "not apply to a classical model."
        )
        return section
    channels, times = decoder.channels, _sample_times(decoder)
    time_courses = {}  # Each has the shape (fold, class, time).
    for title, values in _maps_by_title(folds, _ALL_METHOD_TITLES).items():
        has_channel_axis = values.ndim == 4
        course = values.mean(axis=2) if has_channel_axis else values
        time_courses[title] = figures.smoothed(course, decoder.sfreq)
    # Averaging over classes and times leaves (fold, channel).
    by_electrode = {title: np.nanmean(values, axis=(1, 3)) for title, values in maps.items()}
    shares = {}
    for title, values in by_electrode.items():
        mean_over_folds = values.mean(0)
        shares[title] = mean_over_folds / np.abs(mean_over_folds).sum()

    main_title = _ELECTRODE_METHOD_TITLES["integrated_gradients"]
    order = np.argsort(-shares[main_title])
    section.summary = (
        "Integrated gradients measure how much evidence each part of the signal gives for or "
        f"against the true class. {_describe_electrodes(shares[main_title], channels, order)} "
        f"{_describe_timing(time_courses[main_title], times)}"
    )

    for method, title in _ELECTRODE_METHOD_TITLES.items():
        section.parts.extend(_gradient_plots(method, maps[title], decoder))
    caption = (
        "Each line is the mean over the folds, and the shading covers the range between the "
        "quartiles. A flat line means that all times matter equally."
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
    if _ALL_METHOD_TITLES["cam"] not in time_courses:
        section.notes.append(
            "There is no Grad-CAM map, because this network does not specify a convolutional "
            "layer for Grad-CAM (its `cam_layer` is None). The other maps are not affected."
        )
    return section


def _describe_electrodes(shares: np.ndarray, channels: Sequence[str], order: np.ndarray) -> str:
    """Name up to three electrodes that give the most evidence for the true class, if any do.

    Args:
        shares: Each electrode's share of the attribution. The absolute values sum to 1, and a
            negative share is evidence against the true class.
        channels: The names of the electrodes.
        order: The indices of the electrodes, from the highest share to the lowest.
    """
    supporting = []
    for index in order:
        if shares[index] > 0:
            share = f"{shares[index]:.0%}" if shares[index] >= 0.01 else "under 1%"
            supporting.append(f"{channels[index]} ({share})")
    if not supporting:
        return "On average, no electrode gives evidence for the true class."
    sentence = (
        f"The most evidence for the true class comes from {format_list(supporting[:3])}, as a "
        "share of all the evidence for and against it."
    )
    share_against = -shares[shares < 0].sum()
    if share_against > 0.5:
        share = f"{share_against:.0%}" if share_against <= 0.99 else "over 99%"
        sentence += f" But {share} of all the evidence is against the true class."
    return sentence


def _describe_timing(time_courses: np.ndarray, times: np.ndarray) -> str:
    """Say when the evidence for the true class occurs, ignoring the times that are against it.

    Args:
        time_courses: The attribution at each time, of shape (fold, class, time).
        times: The time of each sample, in seconds from the cue.
    """
    evidence_by_time = np.nanmean(time_courses, axis=(0, 1)).clip(min=0)
    if not evidence_by_time.any():
        return "Averaged over the electrodes, no part of the trial favours the true class."
    cumulative_share = evidence_by_time.cumsum() / evidence_by_time.sum()
    low, high = np.interp([0.25, 0.75], cumulative_share, times)
    return (
        f"The middle half of the evidence for the true class lies between {low:.2f} s and "
        f"{high:.2f} s after the cue."
    )


def _electrode_table(
    shares: dict[str, np.ndarray], channels: Sequence[str], order: np.ndarray
) -> ReportTable:
    """Tabulate each electrode's share of each method's attribution, with the rows in `order`."""
    rows = []
    for row in order:
        percentages = [format_number(100 * share[row]) for share in shares.values()]
        rows.append([channels[row], *percentages])
    caption = (
        "Each value is the electrode's percentage of the total attribution. A negative value "
        "means that the electrode gives evidence against the true class."
    )
    return ReportTable(
        "electrodes", "Share of each electrode", caption, ["Electrode", *shares], rows
    )


def _stability_table(
    time_courses: dict[str, np.ndarray], by_electrode: dict[str, np.ndarray]
) -> ReportTable:
    """Tabulate how similar the folds' attributions are, over time and over electrodes.

    Both arguments are keyed by the title of an attribution method, such as "Saliency".

    Args:
        time_courses: The attribution at each time, of shape (fold, class, time).
        by_electrode: The attribution at each electrode, of shape (fold, channel). Only some
            methods have this.
    """
    rows = []
    for title, values in time_courses.items():
        over_time = stability(np.nanmean(values, 1))
        over_electrodes = stability(by_electrode[title]) if title in by_electrode else None
        rows.append([title, format_number(over_time, ".2f"), format_number(over_electrodes, ".2f")])
    caption = (
        "Each value is the correlation between the attribution of two folds, averaged over all "
        "pairs of folds. A value of 1 means that the folds have the same pattern. A fold is left "
        "out of a column if its attribution does not vary over time (or over electrodes). A value "
        "needs at least two folds. All folds start from the same seed, so decoders that have "
        "learnt little can also look similar."
    )
    header = ["Method", "Over time", "Over electrodes"]
    return ReportTable("stability", "Stability across folds", caption, header, rows)


def _gradient_plots(method: str, values: np.ndarray, decoder: Decoder) -> Iterator[Plot]:
    """Yield an attribution method's heat maps, and scalp maps if the electrodes have positions.

    Args:
        method: "integrated_gradients" or "saliency".
        values: Its maps, of shape (fold, class, channel, time).
        decoder: A decoder that gives the names of the classes and channels, and the times.
    """
    title, channels = _ELECTRODE_METHOD_TITLES[method], decoder.channels
    means = dict(zip(decoder.classes, np.nanmean(values, 0), strict=True))
    smoothed = {name: figures.smoothed(mean, decoder.sfreq) for name, mean in means.items()}
    axis_labels = figures.TIME_LABEL, "Electrode"
    heat_maps = figures.heat_maps(smoothed, channels, _time_span(decoder), axis_labels)
    caption = (
        f"{_METHOD_CAPTIONS[method]} The values are averaged over trials and folds, and smoothed "
        "over 0.25 s."
    )
    yield Plot(method, title, caption, heat_maps)

    by_electrode = {name: mean.mean(1) for name, mean in means.items()}
    per_row, is_signed = _heads_per_row(decoder.classes), method != "saliency"
    heads = scalp.scalp_maps(by_electrode, channels, figures.STRENGTH_LABEL, per_row, is_signed)
    if heads:
        caption = "Each electrode's attribution, averaged over time."
        yield Plot(f"{method}_scalp", f"{title} on the scalp", caption, heads)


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
        ending = (
            " The weights are almost uniform, so the network attends about equally to all times."
            if np.ptp(profiles) < _FLAT_ATTENTION_RANGE
            else ""
        )
        section.summary = (
            f"The attention weights over time range from {profiles.min():.2f} to "
            f"{profiles.max():.2f}, where 1 means equal attention to all times.{ending}"
        )
        axis_labels = figures.TIME_LABEL, "Fold"
        figure = figures.heat_maps({"": profiles}, names, _time_span(decoder), axis_labels)
        caption = (
            "The weights are averaged over trials, attention heads, queries and layers. Before "
            "the attention, convolutions or an LSTM have already mixed signal from other times "
            "into each time step. So the figure shows which time steps the network reads, and not "
            "when the useful EEG occurred."
        )
        section.parts.append(Plot("attention_time", "Attention over time", caption, figure))

    # A hyperparameter search may have given the folds different numbers of features. Their maps
    # then cannot be stacked.
    shapes = {np.shape(fold.maps.get("feature_attention", np.empty(0))) for fold in folds}
    over_features = _stack_maps(folds, "feature_attention") if len(shapes) == 1 else None
    if over_features is not None:
        span = 0.5, over_features.shape[2] + 0.5
        profiles = np.nanmean(over_features, 1)
        figure = figures.heat_maps({"": profiles}, names, span, ("Learned channel", "Fold"))
        figure.axes[0].locator_params("x", integer=True)
        caption = (
            "The columns are the network's internal channels (feature maps, or parts of an LSTM's "
            "state), and not electrodes. They have no position on the scalp. Each fold learns "
            "different internal channels, so the rows cannot be compared."
        )
        section.parts.append(Plot("attention_features", "Over channels", caption, figure))
    if not section.parts:
        section.notes.append(
            "There are no attention maps, because this model reports no attention weights."
        )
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
            "is too low. The other sections of this report are not affected."
        )
        return section
    channels, (start, end) = decoder.channels, erd.baseline
    if end > 0:
        section.notes.append(
            f"The data has too little signal before the cue, so the ERD/ERS baseline is {start:g} "
            f"to {end:g} s, inside the trial. If the power has already begun to change during "
            "that baseline, the figures show too small a change."
        )
    caption = (
        f"The lines show band power relative to the shaded baseline, {start:g} to {end:g} s. "
        "Values below zero are desynchronisation. The figure describes the data, and not the "
        f"decoder. It is computed from {erd.n_trials} trials of all sessions before "
        "preprocessing, and every subject has the same weight."
    )
    figure = figures.erd_courses(erd, channels, erd.classes)
    section.parts.append(Plot("erd", "Over time", caption, figure))

    means = {}  # Each has one value for each channel.
    for band, change in erd.change.items():
        for index, name in enumerate(erd.classes):
            means[f"{band}: {name}"] = np.nanmean(change[:, index][..., erd.during_imagery], (0, 2))
    imagery_times = erd.times[erd.during_imagery]
    caption = (
        f"The change in band power from the baseline, averaged from {imagery_times[0]:.1f} to "
        f"{imagery_times[-1]:.1f} s after the cue."
    )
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
    mean = float(np.nanmean([fold.separation for fold in folds]))
    if np.isnan(mean):
        finding = (
            "It cannot be computed here, because no fold has enough explained trials. It needs at "
            "least two classes, and more trials than classes."
        )
    else:
        finding = (
            f"Its mean over the folds is {format_number(mean, '.2f')}. A value of 0 means that the "
            "classes are mixed, and 1 means that they are well separated."
        )
    section.summary = (
        "The silhouette score measures how well the decoder's features separate the classes. "
        f"{finding}"
    )
    shown = [fold for fold in folds if len(fold.y) >= _MIN_TSNE_TRIALS][:_MAX_TSNE_FOLDS]
    if shown:
        caption = (
            "Each panel shows one fold. Each point represents the features of one test trial. In "
            "t-SNE, distances between clusters mean little."
        )
        if len(shown) < len(folds):
            caption += f" The figure shows only {len(shown)} of the {len(folds)} folds."
        section.parts.append(Plot("tsne", "t-SNE", caption, figures.embeddings(shown)))
    rows = [[fold.fold, str(len(fold.y)), format_number(fold.separation, ".3f")] for fold in folds]
    caption = (
        "The silhouette score is computed from the features that the classifier receives, and not "
        "from the t-SNE points."
    )
    header = ["Fold", "Trials", "Silhouette"]
    section.parts.append(ReportTable("separation", "Separation", caption, header, rows))
    return section


def _heads_per_row(classes: Sized) -> int:
    """Return how many scalp maps go in one row: one for each class, but at most four."""
    return min(len(classes), 4)
