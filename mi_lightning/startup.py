"""Settings for the processes that are ours alone: the command, and its workers.

They last for as long as the process does, so a caller's script or notebook never gets them.
"""

import _thread
import atexit
import ctypes
import gc
import platform
import signal
import sys
import threading
from importlib import import_module
from types import ModuleType
from typing import Any

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_MIB = 2**20


def tune_process() -> None:
    """Make imports and training steps faster, at the cost of holding more memory."""
    _collect_garbage_rarely()
    _postpone_moabbs_benchmark()
    keep_freed_memory()


def _collect_garbage_rarely() -> None:
    """Importing torch, Lightning and MLflow makes a million objects that all stay alive. Searching
    them for cycles takes a third of the start-up, and a second more on the way out."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _postpone_moabbs_benchmark() -> None:
    """We need only MOABB's data sets, but its package imports its `benchmark` function, and with
    that torch, pyRiemann and Optuna. That is two thirds of its import. Let it wait for a call."""
    name = "moabb.benchmark"

    def benchmark(*arguments: Any, **keywords: Any) -> Any:
        if sys.modules[name] is waiting:
            del sys.modules[name]
        real = import_module(name).benchmark
        vars(sys.modules["moabb"])["benchmark"] = real  # the import put the module there
        return real(*arguments, **keywords)

    waiting = ModuleType(name)
    vars(waiting)["benchmark"] = benchmark
    sys.modules.setdefault(name, waiting)


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's tensors to the kernel, only to ask for them again."""
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_MMAP_THRESHOLD, 256 * _MIB)
    mallopt(_M_TRIM_THRESHOLD, 1024 * _MIB)
    mallopt(_M_TOP_PAD, 16 * _MIB)


def stop_on_signals() -> None:
    """Make SIGTERM stop the command as cleanly as Ctrl-C does, and let neither be lost.

    Python drops an exception that is raised inside a finaliser, and many finalisers run between
    two fits. An interrupt that is dropped in this way is sent again a moment later.
    """

    def resend_interrupt(unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            threading.Timer(0.005, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            report(unraisable)

    report = sys.unraisablehook
    sys.unraisablehook = resend_interrupt
    signal.signal(signal.SIGTERM, signal.default_int_handler)
