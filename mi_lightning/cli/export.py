"""This module is the `export` command, which writes a decoder as an ONNX file."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mi_lightning.cli.options import (
    DataOverrides,
    DecoderPath,
    TrustCode,
    check_output_file,
    parse_data_overrides,
)
from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    import numpy as np

    from mi_lightning.decoding.decoder import Decoder

log = logging.getLogger(__name__)


class Precision(StrEnum):
    """The numeric precisions in which a network's weights can be exported to an ONNX file."""

    fp32 = "fp32"
    fp16 = "fp16"
    int8 = "int8"


def export(
    decoder_path: DecoderPath,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE.onnx", help="The file to write. Its description goes to FILE.onnx.json."
        ),
    ],
    overrides: DataOverrides = None,
    precision: Annotated[
        Precision,
        typer.Option(
            help="The precision of the exported weights: 32-bit floats, 16-bit floats or 8-bit "
            "integers."
        ),
    ] = Precision.fp32,
    recording: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH",
            help="Check on this recording whether the ONNX file predicts the same as the decoder. "
            "By default, the decoder's own test trials are used.",
        ),
    ] = None,
    trust_code: TrustCode = False,
) -> None:
    """Write a decoder as an ONNX file.

    The command runs the file in onnxruntime, and prints its size, its latency and how well it
    agrees with the decoder.

    \b
      export runs/final --out decoder.onnx
      export runs/final --out small.onnx --precision int8 --recording B0104E.mat
    """
    data_keys = parse_data_overrides(overrides)
    if data_keys and not recording:
        raise UserError(
            "The data.* keys describe how to read a recording, but no recording was given. Add "
            "--recording PATH, or remove those keys."
        )
    check_output_file(out, ".onnx", decoder_path)
    from mi_lightning.decoding import export as exporting
    from mi_lightning.decoding.decoder import Decoder, find_decoder_file

    decoder = Decoder.load(decoder_path, trust_code=trust_code)
    exporting.check_exportable(decoder)
    x, labels, trials_name = _trials_to_measure_on(
        decoder, find_decoder_file(decoder_path), recording, data_keys, trust_code
    )
    measurements = exporting.export(decoder, out, precision.value, x)
    print(
        f"The ONNX file is compared with the original decoder on {len(x)} {trials_name}. Latency "
        "is for one trial on one thread."
    )
    _print_measurements(measurements, decoder, labels)
    print(f"Files: {out}, {exporting.notes_path(out)}")


def _print_measurements(measurements: list[Any], decoder: "Decoder", labels: "np.ndarray") -> None:
    """Print a table with the size, latency and error of the export at each precision.

    The table also shows the accuracy if at least one of `labels` is a class of the decoder.
    """
    import numpy as np

    header = ["Precision", "Size kB", "Latency ms", "Largest error", "Same class %"]
    rows = [
        [
            measured.precision,
            f"{measured.n_bytes / 1e3:.1f}",
            f"{measured.seconds * 1e3:.2f}",
            f"{measured.difference:.1e}",
            f"{100 * measured.agreement:.1f}",
        ]
        for measured in measurements
    ]
    is_labelled = np.isin(labels, decoder.classes)
    if not is_labelled.any():
        print_table(header, rows)
        print(
            "Accuracy was not measured, because no trial is labelled with one of the decoder's "
            "classes. To measure it, give labelled data with --recording PATH."
        )
        return
    accuracies = []
    for measured in measurements:
        predicted = np.array(decoder.classes)[measured.probabilities.argmax(1)]
        accuracies.append(100 * np.mean(predicted[is_labelled] == labels[is_labelled]))
    for row, accuracy in zip(rows, accuracies, strict=True):
        row += [f"{accuracy:.1f}", f"{accuracy - accuracies[0]:+.1f}"]
    print_table([*header, "Accuracy %", "Change"], rows)


def _trials_to_measure_on(
    decoder: "Decoder",
    decoder_file: Path,
    recording: Path | None,
    data_keys: dict[str, Any],
    trust_code: bool,
) -> tuple["np.ndarray", "np.ndarray", str]:
    """Return the trials on which the export is compared with the decoder.

    These are the trials of `recording` if it is given, and otherwise the decoder's own test trials.
    If the test trials cannot be loaded, synthetic trials are used.

    Returns:
        The signal (trial, channel, time), each trial's label, and what to call these trials.
    """
    import numpy as np

    from mi_lightning.decoding.export import synthetic_trials
    from mi_lightning.decoding.offline import cut_sessions
    from mi_lightning.runs.folder import find_run_of_decoder

    if recording:
        tables, signals = zip(*cut_sessions(decoder, recording, data_keys), strict=True)
        labels = np.concatenate([table["label"] for table in tables])
        return np.concatenate(signals), labels, f"trials of {recording}"
    try:
        run, fit = find_run_of_decoder(decoder_file)
        held_out = run.held_out(fit, trust_code=trust_code)
        labels = held_out.trials.table["label"].to_numpy()[held_out.rows]
        return held_out.trials.x[held_out.rows], labels, "test trials of that decoder"
    except UserError as error:
        log.warning(
            "The ONNX file is checked on synthetic input, because the decoder's test trials cannot "
            "be loaded. To check it on real EEG, add --recording PATH, or make the test trials "
            f"available. Loading them failed for this reason: {error}"
        )
    x = synthetic_trials(decoder)
    return x, np.full(len(x), ""), "synthetic trials"
