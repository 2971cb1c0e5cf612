from pathlib import Path
from typing import Annotated, Any

import typer

from mi_lightning.errors import UserError

DecoderPath = Annotated[
    Path, typer.Argument(metavar="DECODER", help="A decoder.pt, or a folder that holds one.")
]
DataOverrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[data.KEY=VALUE]...",
        help="Where the signal differs from the training data.",
        show_default=False,
    ),
]
TrustCode = Annotated[
    bool,
    typer.Option("--trust-code", help="Import the decoder's network, if it is a user's class."),
]
_OF_A_RUN = ("predictions.csv", "subjects.csv", "trials.csv")


def predict(
    decoder_path: DecoderPath,
    recording: Annotated[Path, typer.Argument(metavar="RECORDING", help="A file or a folder.")],
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="Gets a row for each trial.")],
    overrides: DataOverrides = None,
    trust_code: TrustCode = False,
) -> None:
    """Decode a recording, with or without labels.

    \b
      predict runs/final B0104E.mat --out B0104E.csv
      predict decoder.pt S001R04.edf 'data.events={left_hand:T1,right_hand:T2}' --out run4.csv
      predict decoder.pt unmarked.xdf data.stride=0.5 --out windows.csv
    """
    keys = data_keys(overrides)
    check_output(out, ".csv", decoder_path, recording)
    from mi_lightning.decoding.decoder import Decoder
    from mi_lightning.runs.tables import write_csv

    decoder = Decoder.load(decoder_path, trust_code=trust_code)
    table = decoder.predict_table(recording, **keys)
    write_csv(table, out)
    counts = table["predicted"].value_counts()
    print(
        f"{len(table)} trial(s): " + ", ".join(f"{counts.get(c, 0)} {c}" for c in decoder.classes)
    )
    if len(known := table[table["label"].isin(decoder.classes)]):
        accuracy = (known["label"] == known["predicted"]).mean()
        print(f"Accuracy: {accuracy:.1%} of the {len(known)} with a label")
        print("That is a test score only if the decoder was not trained on them.")
    print(f"File: {out}")


def data_keys(overrides: list[str] | None) -> dict[str, Any]:
    from mi_lightning.config.overrides import parse

    keys: dict[str, Any] = {}
    for key, value in parse(overrides or []).items():
        group, _, name = key.partition(".")
        if group != "data" or not name:
            raise UserError(f"'{key}' is fixed in a trained decoder. Only data.* keys can be set.")
        if name.startswith(("events.", "variables.")):
            mapping, _, entry = name.partition(".")
            keys[mapping] = (keys.get(mapping) or {}) | {entry: value}
        elif name == "source":
            raise UserError("data.source cannot be set: a file's ending tells its format.")
        else:
            keys[name] = value
    return keys


def check_output(out: Path, ending: str, decoder: Path, *recordings: Path) -> None:
    if out.suffix.lower() != ending or out.is_dir():
        raise UserError(f"--out must be a file that ends in {ending}, not {out}.")
    if blocking := next((folder for folder in out.parents if folder.is_file()), None):
        raise UserError(f"--out: {blocking} is a file, not a folder.")
    if not out.exists():
        return
    if out.name in _OF_A_RUN and any(
        out.with_name(n).exists() for n in ("run.json", "result.json")
    ):
        raise UserError(f"--out: {out} is part of a run's record. Choose another name.")
    from mi_lightning.data.sources.files.sidecar_detection import match_sidecars

    for path in [*filter(Path.is_file, [decoder]), *filter(Path.exists, recordings)]:
        beside = match_sidecars(path.parent.iterdir(), {path}).get(path, {})
        within = path.rglob(f"*{out.suffix}") if path.is_dir() else [path, *beside.values()]
        if any(file.exists() and file.samefile(out) for file in within):
            raise UserError(f"--out: {out} is among the inputs. Choose another name.")
