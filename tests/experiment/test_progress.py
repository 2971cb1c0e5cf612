import importlib
import sys
import threading
import warnings

from mi_lightning.experiment import progress


def test_mlflows_import_in_the_background_warns_of_no_missing_proxy_library(monkeypatch):
    synced = threading.Event()

    def sync():
        # What importing requests does, once its own filter is lost.
        monkeypatch.delitem(sys.modules, "urllib3.contrib.socks", raising=False)
        try:
            importlib.import_module("urllib3.contrib.socks")
        except ImportError:
            synced.set()

    monkeypatch.setitem(sys.modules, "socks", None)
    monkeypatch.setattr(progress, "SYNC_SECONDS", 0.01)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with progress.show_progress(lambda: (0.0, ""), sync):
            assert synced.wait(30)
    assert not caught
