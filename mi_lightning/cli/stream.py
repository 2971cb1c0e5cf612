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

from mi_lightning.cli.predict import DataOverrides, DecoderPath, TrustCode, data_keys
from mi_lightning.decoding.commands import Policy
from mi_lightning.errors import UserError

if TYPE_CHECKING:
    from mi_lightning.decoding.cue_scores import Trace

log = logging.getLogger(__name__)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Step = Annotated[float, _option("SECONDS", "Between decisions.")]
Smoothing = Annotated[float, _option("SECONDS", "Of the probabilities; 0 is none.")]
Dwell = Annotated[float, _option("SECONDS", "A class must stay at the threshold this long.")]
Refractory = Annotated[float, _option("SECONDS", "After a command, send no other for this long.")]
USUAL_THRESHOLD = 0.6


def checked_policy(
    step: float, smoothing: float, threshold: float, dwell: float, refractory: float
) -> Policy:
    for holds, message in (
        (0 < step <= 3600, "--step must be above 0 and at most 3600."),
        (0 <= smoothing < inf, "--smoothing must be 0 or more."),
        (0 <= threshold <= 1, "--threshold must be from 0 to 1."),
        (0 <= dwell < inf, "--dwell must be 0 or more."),
        (0 <= refractory < inf, "--refractory must be 0 or more."),
    ):
        if not holds:
            raise UserError(message)
    return Policy(step, smoothing, threshold, dwell, refractory)


def stream(
    decoder_path: DecoderPath,
    overrides: DataOverrides = None,
    lsl: Annotated[str | None, _option("NAME", "The LSL stream to decode.")] = None,
    replay: Annotated[Path | None, _option("RECORDING", "A recording to play instead.")] = None,
    speed: Annotated[
        float | None, _option("TIMES", "Of the replay: 1 by default, and inf for no waiting.")
    ] = None,
    outlet: Annotated[str | None, _option("NAME", "Also send decisions over LSL.")] = None,
    step: Step = 0.1,
    smoothing: Smoothing = 0.5,
    threshold: Annotated[float, _option("P", "Abstain below this probability.")] = USUAL_THRESHOLD,
    dwell: Dwell = 0.0,
    refractory: Refractory = 0.0,
    duration: Annotated[float | None, _option("SECONDS", "Stop after this long.")] = None,
    trust_code: TrustCode = False,
) -> None:
    """Decode a live or replayed signal. Each decision is a line of JSON.

    \b
      stream runs/final --lsl my-amplifier --outlet decisions
      stream runs/final --replay session.xdf --speed inf

    Train the decoder with preprocess.causal=true. Ctrl-C stops. A replay with markers ends with
    its hits and false activations.
    """
    for holds, message in (
        ((lsl is None) != (replay is None), "Give either --lsl NAME or --replay RECORDING."),
        (lsl != "" and outlet != "", "An LSL stream's name cannot be empty."),
        (outlet is None or outlet != lsl, "--outlet needs another name than --lsl."),
        (speed is None or replay, "--speed goes with --replay."),
        (speed is None or speed >= 0.01, "--speed must be at least 0.01; inf does not wait."),
        (duration is None or duration > 0, "--duration must be above 0."),
    ):
        if not holds:
            raise UserError(message)
    policy = checked_policy(step, smoothing, threshold, dwell, refractory)
    keys = data_keys(overrides)
    from mi_lightning.decoding import live
    from mi_lightning.decoding.cue_scores import Trace
    from mi_lightning.decoding.decoder import Decoder
    from mi_lightning.decoding.lsl import Outlet, receive
    from mi_lightning.decoding.replay import replay as play
    from mi_lightning.training.fold import using_threads

    decoder = Decoder.load(decoder_path, trust_code=trust_code)
    live.prepare(decoder)
    trace = Trace(decoder)
    source = play(decoder, replay, keys, step, speed or 1, trace.periods) if replay else None
    chunks = source or receive(decoder, str(lsl), keys)
    sender = Outlet(outlet, decoder.classes) if outlet else None
    timely, counts = _for(duration or inf, chunks), Counter[str]()
    try:
        with using_threads(1):  # one window is too little work to share out
            for decision in live.decisions(decoder, timely, policy):
                if sender:
                    sender.send(decision)
                print(decision.as_json(decoder.classes), flush=True)
                counts[decision.status] += 1
                if trace.periods:
                    trace.add(decision)
    except KeyboardInterrupt:
        pass  # the usual way to stop
    except BrokenPipeError:  # the reader has had enough; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if counts.keys() - {"gap"}:
        log.info("Decisions: " + ", ".join(f"{n} {status}" for status, n in counts.items()))
        _show_scores(trace, policy)
    else:
        log.warning(f"No decision: one takes {decoder.seconds:g} s of unbroken signal.")


def _show_scores(trace: "Trace", policy: Policy) -> None:
    """On standard error, since standard output holds only the lines of JSON."""
    from mi_lightning.decoding.cue_scores import TITLES, with_chance

    counts, by_chance = trace.count(policy)
    if not counts.cues:
        return
    scores, chance = counts.scores(trace.n_commands), by_chance.scores(trace.n_commands)
    log.info(f"Against the {counts.cues} cues, with chance in brackets:")
    for key, title in TITLES.items():
        log.info(f"  {title}: {with_chance(key, scores[key], chance[key])}")
    log.info("Those are test scores only if the decoder was not trained on this signal.")


def _for(seconds: float, chunks: Iterator[Any]) -> Iterator[Any]:
    """Counted from the first chunk, since opening the source takes a while."""
    end = inf
    for chunk in chunks:
        end = min(end, time.monotonic() + seconds)
        if time.monotonic() >= end:
            return
        yield chunk
