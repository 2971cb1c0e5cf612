import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from mi_lightning.cli.predict import DataOverrides, DecoderPath, TrustCode, check_output, data_keys
from mi_lightning.cli.terminal import print_table
from mi_lightning.errors import UserError

log = logging.getLogger(__name__)


class Precision(StrEnum):
    fp32 = "fp32"
    fp16 = "fp16"
    int8 = "int8"


def export(
    decoder_path: DecoderPath,
    out: Annotated[Path, typer.Option(metavar="FILE.onnx", help="FILE.onnx.json describes it.")],
    overrides: DataOverrides = None,
    precision: Annotated[Precision, typer.Option(help="Of the network.")] = Precision.fp32,
    recording: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Measure on this, in place of the fold's test trials."),
    ] = None,
    trust_code: TrustCode = False,
) -> None:
    """Write a decoder as ONNX, checked and measured in onnxruntime.

    \b
      export runs/final --out decoder.onnx
      export runs/final --out small.onnx --precision int8 --recording B0104E.mat
    """
    keys = data_keys(overrides)
    if keys and not recording:
        raise UserError("data.* keys describe a recording: add --recording PATH.")
    check_output(out, ".onnx", decoder_path)
    import numpy as np

    from mi_lightning.decoding import export as exporting
    from mi_lightning.decoding.decoder import Decoder, find_decoder_file

    decoder = Decoder.load(decoder_path, trust_code=trust_code)
    exporting.check_exportable(decoder)
    x, labels, what = _trials(decoder, find_decoder_file(decoder_path), recording, keys, trust_code)
    results = exporting.export(decoder, out, precision.value, x)
    known = np.isin(labels, decoder.classes)
    header = ["Precision", "Size kB", "Latency ms", "Largest error", "Same class %"]
    rows = [
        [
            r.precision,
            f"{r.n_bytes / 1e3:.1f}",
            f"{r.seconds * 1e3:.2f}",
            f"{r.difference:.1e}",
            f"{100 * r.agreement:.1f}",
        ]
        for r in results
    ]
    print(f"Against the decoder, on {len(x)} {what}. Latency is for one trial on one thread.")
    if known.any():
        header += ["Accuracy %", "Change"]
        chosen = [np.array(decoder.classes)[r.probabilities.argmax(1)] for r in results]
        scores = [100 * np.mean(names[known] == labels[known]) for names in chosen]
        for row, score in zip(rows, scores, strict=True):
            row += [f"{score:.1f}", f"{score - scores[0]:+.1f}"]
    print_table(header, rows)
    if not known.any():
        print("Accuracy was not measured. For that, give labelled data with --recording PATH.")
    print(f"Files: {out}, {exporting.notes_path(out)}")


def _trials(
    decoder: Any, path: Path, recording: Path | None, keys: dict[str, Any], trust_code: bool
) -> tuple[Any, Any, str]:
    """What to measure on: the signal, its labels, and a name for them."""
    import numpy as np

    from mi_lightning.decoding.export import synthetic_trials
    from mi_lightning.decoding.offline import sessions
    from mi_lightning.runs.folder import fit_with_decoder

    if recording:
        tables, signals = zip(*sessions(decoder, recording, keys), strict=True)
        labels = np.concatenate([table["label"] for table in tables])
        return np.concatenate(signals), labels, f"trials of {recording}"
    try:
        run, fit = fit_with_decoder(path)
        held_out = run.held_out(fit, trust_code=trust_code)
        labels = held_out.trials.table["label"].to_numpy()[held_out.rows]
        return held_out.trials.x[held_out.rows], labels, "test trials of its fold"
    except UserError as error:
        log.warning(f"Checking on synthetic input. {error}")
    x = synthetic_trials(decoder)
    return x, np.full(len(x), ""), "synthetic trials"
