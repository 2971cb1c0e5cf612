"""This module sets process-wide options for the `mi-lightning` command and its worker processes.

These settings last as long as the process does. So they are never applied to a user's own script
or notebook.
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

# The numbers of the options of `mallopt`, from glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_MIB = 2**20
_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000
_RESEND_DELAY_SECONDS = 0.005


def tune_process() -> None:
    """Make imports and training steps faster, at the cost of using more memory."""
    _collect_garbage_rarely()
    _defer_moabb_benchmark_import()
    keep_freed_memory()


def _collect_garbage_rarely() -> None:
    """Make Python's garbage collector run rarely, and skip its work at exit.

    Importing torch, Lightning and MLflow creates a million objects, none of which is garbage. By
    default, the collector spends a third of the start-up time on checking them, and another second
    at exit.
    """
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _defer_moabb_benchmark_import() -> None:
    """Replace `moabb.benchmark` by a placeholder that imports the real module when it is called.

    We need only MOABB's data sets. But `import moabb` also imports the `benchmark` function, which
    imports torch, pyRiemann and Optuna. These three libraries cause two thirds of MOABB's import
    time.
    """
    name = "moabb.benchmark"

    def benchmark(*arguments: Any, **keywords: Any) -> Any:
        """Import MOABB's real `benchmark` function, and call it."""
        if sys.modules[name] is placeholder:
            del sys.modules[name]
        real_benchmark = import_module(name).benchmark
        # The import has set `moabb.benchmark` to the module, but users expect the function there.
        vars(sys.modules["moabb"])["benchmark"] = real_benchmark
        return real_benchmark(*arguments, **keywords)

    placeholder = ModuleType(name)
    vars(placeholder)["benchmark"] = benchmark
    sys.modules.setdefault(name, placeholder)


def keep_freed_memory() -> None:
    """Tell glibc to keep freed memory for reuse. On other systems this does nothing.

    Otherwise glibc returns each training step's tensors to the kernel, and has to ask for the
    same memory again in the next step.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_MMAP_THRESHOLD, 256 * _MIB)
    mallopt(_M_TRIM_THRESHOLD, 1024 * _MIB)
    mallopt(_M_TOP_PAD, 16 * _MIB)


def stop_on_signals() -> None:
    """Make SIGTERM stop the command as cleanly as Ctrl-C does, and make sure neither is lost.

    Both signals raise KeyboardInterrupt. But Python ignores an exception that is raised inside a
    finaliser such as `__del__`, and many finalisers run between the trainings of two models. So an
    ignored interrupt is sent again a moment later.
    """
    previous_hook = sys.unraisablehook

    def resend_interrupt(unraisable: Any) -> None:
        """Send a dropped interrupt again, and report any other dropped exception as usual."""
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            threading.Timer(_RESEND_DELAY_SECONDS, _thread.interrupt_main, [signal.SIGTERM]).start()
        else:
            previous_hook(unraisable)

    sys.unraisablehook = resend_interrupt
    signal.signal(signal.SIGTERM, signal.default_int_handler)
