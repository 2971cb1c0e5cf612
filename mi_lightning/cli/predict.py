"""This module is the `predict` command, which applies a trained decoder to a recording."""

from pathlib import Path
from typing import Annotated

import typer

from mi_lightning.cli.options import (
    DataOverrides,
    DecoderPath,
    TrustCode,
    check_output_file,
    parse_data_overrides,
)


def predict(
    decoder_path: DecoderPath,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="The file or folder to decode.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE.csv", help="The file to write, with a row for each trial.")
    ],
    overrides: DataOverrides = None,
    trust_code: TrustCode = False,
) -> None:
    """Decode a recording, with or without labels.

    \b
      predict runs/final B0104E.mat --out B0104E.csv
      predict decoder.pt S001R04.edf 'data.events={left_hand:T1,right_hand:T2}' --out run4.csv
      predict decoder.pt unmarked.xdf data.stride=0.5 --out windows.csv
    """
    data_keys = parse_data_overrides(overrides)
    check_output_file(out, ".csv", decoder_path, recording)
    from mi_lightning.decoding.decoder import Decoder
    from mi_lightning.runs.tables import write_csv

    decoder = Decoder.load(decoder_path, trust_code=trust_code)
    table = decoder.predict_table(recording, **data_keys)
    write_csv(table, out)
    counts = table["predicted"].value_counts()
    by_class = ", ".join(f"{counts.get(name, 0)} {name}" for name in decoder.classes)
    noun = "trial" if len(table) == 1 else "trials"
    print(f"Decoded {len(table)} {noun}: {by_class}")
    labelled = table[table["label"].isin(decoder.classes)]
    if not labelled.empty:
        accuracy = (labelled["label"] == labelled["predicted"]).mean()
        print(f"Accuracy: {accuracy:.1%} of the {len(labelled)} with a label")
        print("This accuracy is a test score only if the decoder was not trained on these trials.")
    print(f"File: {out}")
