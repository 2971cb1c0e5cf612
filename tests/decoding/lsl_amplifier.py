"""Runs `stream` against a real LSL outlet that comes, goes and returns. See test_lsl.py."""

import os
import signal
import socket
import sys
import threading
import traceback

import numpy as np

assert [name for _, name in socket.if_nameindex()] == ["lo"], "LSL must not reach a network"

import pylsl  # noqa: E402

from mi_lightning.cli import main  # noqa: E402

NAME = "Jo's amplifier"
given = np.load("given.npz")
x, channels, sfreq, ends = given["x"], given["channels"], float(given["sfreq"]), given["ends"]
heard = []


def listen(inlet):
    sample, _ = inlet.pull_sample(60)
    assert sample, "no decision came"
    heard.append(sample)


def play(inlet, order, unit, scale):
    """Waits for each decision before it sends more, so that a busy machine changes nothing."""
    info = pylsl.StreamInfo(NAME, "EEG", len(order) + 1, sfreq, "double64", unit)
    info.set_channel_labels(["AUX", *channels[order]])
    info.set_channel_units(unit)
    outlet, begin = pylsl.StreamOutlet(info), pylsl.local_clock()
    assert outlet.wait_for_consumers(60)
    samples = np.vstack([np.zeros(x.shape[1]), x[order] * scale]).T.copy()
    for first, last in zip([0, *ends], ends, strict=False):
        outlet.push_chunk(samples[first:last], begin + (last - 1) / sfreq)
        listen(inlet)


def amplifier():
    try:
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "decisions", timeout=120)[0])
        inlet.open_stream(60)
        order = np.arange(len(channels))
        play(inlet, order[::-1], "volts", 1e-6)
        listen(inlet)
        play(inlet, np.roll(order, 1), "microvolts", 1)
        listen(inlet)
        np.save("heard.npy", heard)
    except Exception:
        traceback.print_exc()
    os.kill(os.getpid(), signal.SIGTERM)


threading.Thread(target=amplifier, daemon=True).start()
main(["stream", *sys.argv[1:], "--lsl", NAME, "--outlet", "decisions"])
