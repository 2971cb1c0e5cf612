"""This module is the `stream` command, which decodes a live or replayed signal as it arrives."""

import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mi_lightning.cli.options import (
    DEFAULT_THRESHOLD,
    DataOverrides,
    DecoderPath,
    DwellSeconds,
    RefractorySeconds,
    SmoothingSeconds,
    StepSeconds,
    TrustCode,
    checked_policy,
    parse_data_overrides,
)
from mi_lightning.decoding.commands import Policy
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.decoding.cue_scores import Trace

log = logging.getLogger(__name__)
_MIN_SPEED = 0.01


def stream(
    decoder_path: DecoderPath,
    overrides: DataOverrides = None,
    lsl: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The Lab Streaming Layer (LSL) stream to decode."),
    ] = None,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="RECORDING", help="A recording to play in place of a live stream."),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="TIMES",
            help="The replay's speed. The default, 1, is real time. inf is as fast as possible.",
        ),
    ] = None,
    outlet: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Also send the decisions as an LSL stream of this name."),
    ] = None,
    step: StepSeconds = 0.1,
    smoothing: SmoothingSeconds = 0.5,
    threshold: Annotated[
        float,
        typer.Option(
            metavar="P",
            help="The probability that a class must reach before the decoder sends it as a BCI "
            "command.",
        ),
    ] = DEFAULT_THRESHOLD,
    dwell: DwellSeconds = 0.0,
    refractory: RefractorySeconds = 0.0,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop after this long.")
    ] = None,
    trust_code: TrustCode = False,
) -> None:
    """Decode a live or replayed signal.

    The command prints each decision as a line of JSON, until you press Ctrl-C. After a replay
    with markers, it also prints the hits (cues that got the right command) and the false
    activations (commands during rest).

    \b
      stream runs/final --lsl my-amplifier --outlet decisions
      stream runs/final --replay session.xdf --speed inf

    Train the decoder with preprocess.causal=true, because a live filter cannot use later samples.
    """
    _check_source_options(lsl, replay, outlet, speed, duration)
    policy = checked_policy(step, smoothing, threshold, dwell, refractory)
    data_keys = parse_data_overrides(overrides)
    from mi_lightning.decoding import live
    from mi_lightning.decoding.cue_scores import Trace
    from mi_lightning.decoding.decoder import Decoder
    from mi_lightning.decoding.lsl import Outlet, receive
    from mi_lightning.decoding.replay import replay as play
    from mi_lightning.training.fold import using_threads

    decoder = Decoder.load(decoder_path, trust_code=trust_code)
    live.check_and_warm_up(decoder)
    trace = Trace(decoder)  # A log of the decisions and cues, for scoring at the end.
    if replay:
        # The replay adds each cue's start, end and class to the list that it is given.
        chunks = play(decoder, replay, data_keys, step, speed or 1, trace.cue_periods)
    else:
        chunks = receive(decoder, str(lsl), data_keys)
    sender = Outlet(outlet, decoder.classes) if outlet else None
    status_counts = Counter[str]()
    try:
        with using_threads(1):  # One window is too little work to share among threads.
            for decision in live.decisions(decoder, _stop_after(duration or inf, chunks), policy):
                if sender:
                    sender.send(decision)
                print(decision.as_json(decoder.classes), flush=True)
                status_counts[decision.status] += 1
                if trace.cue_periods:  # Without cues, there is nothing to score.
                    trace.add(decision)
    except KeyboardInterrupt:
        pass  # Ctrl-C is the usual way to stop.
    except BrokenPipeError:
        # The program that read our output has closed it. Python would fail again when it flushes
        # standard output at exit, so that is pointed at the null device.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if status_counts.keys() - {"gap"}:
        log.info("Decisions: " + ", ".join(f"{n} {status}" for status, n in status_counts.items()))
        _log_cue_scores(trace, policy)
    else:
        log.warning(
            f"No decision was made, because the decoder needs {decoder.seconds:g} s of signal "
            "without a gap. Use a longer recording or a longer --duration, and check the signal "
            "for gaps."
        )


def _check_source_options(
    lsl: str | None,
    replay: Path | None,
    outlet: str | None,
    speed: float | None,
    duration: float | None,
) -> None:
    """Refuse options of `stream` that are out of range or that contradict each other."""
    if (lsl is None) == (replay is None):
        raise UserError("Give either --lsl NAME or --replay RECORDING.")
    if lsl == "" or outlet == "":
        raise UserError(
            "An LSL stream's name cannot be empty. Give a name after --lsl or --outlet."
        )
    if outlet is not None and outlet == lsl:
        raise UserError(
            "--outlet and --lsl have the same stream name. Choose another name for --outlet."
        )
    if speed is not None and replay is None:
        raise UserError(
            "--speed works only with --replay, because a live stream's speed cannot be changed. "
            "Remove --speed."
        )
    # These two conditions are negated so that NaN is refused too.
    if speed is not None and not speed >= _MIN_SPEED:
        raise UserError(
            f"--speed must be at least {_MIN_SPEED}. To replay as fast as possible, use --speed "
            "inf."
        )
    if duration is not None and not duration > 0:
        raise UserError("--duration must be above 0.")


def _log_cue_scores(trace: "Trace", policy: Policy) -> None:
    """Log how well the decoder's commands matched the cues, if the replayed recording has cues.

    The scores go to standard error, because standard output must contain only lines of JSON.
    """
    from mi_lightning.decoding.cue_scores import TITLES, format_with_chance

    counts, chance_counts = trace.count(policy)
    if not counts.cues:
        return
    scores, chance = (
        counts.scores(trace.n_command_classes),
        chance_counts.scores(trace.n_command_classes),
    )
    log.info(f"Scores against the {counts.cues} cues, with the chance level in brackets:")
    for key, title in TITLES.items():
        log.info(f"  {title}: {format_with_chance(key, scores[key], chance[key])}")
    log.info("The scores above are a fair test only if the decoder was not trained on this signal.")


def _stop_after(seconds: float, chunks: Iterator[Any]) -> Iterator[Any]:
    """Yield chunks of signal for `seconds` of wall-clock time.

    The clock starts at the first chunk, because opening the source can be slow.
    """
    deadline = None
    for chunk in chunks:
        if deadline is None:
            deadline = time.monotonic() + seconds
        if time.monotonic() >= deadline:
            return
        yield chunk
