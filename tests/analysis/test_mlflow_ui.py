"""A real `mi-lightning ui` in a real browser. Screenshots are left in the test's tmp_path."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from matplotlib.image import imread

from mi_lightning.cli import app
from mi_lightning.runs.folder import Run
from tests.probes import wait_for

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SWEEP = """
name: search
sweep:
  n_trials: 3
  space:
    optim.lr: {low: 1.0e-4, high: 1.0e-2, log: true}
    model.dropout: {low: 0.1, high: 0.5}
"""
STUDY = "first_pilot_of_the_motor_imagery_study"
# The part of each element's text that is drawn before the text is cut off with an ellipsis.
VISIBLE_TEXT = """elements => elements.map(element => {
    let edge = innerWidth;
    for (let box = element; box; box = box.parentElement)
        if (getComputedStyle(box).overflowX != "visible")
            edge = Math.min(edge, box.getBoundingClientRect().right);
    const text = document.createTreeWalker(element, NodeFilter.SHOW_TEXT).nextNode();
    const range = document.createRange();
    range.selectNodeContents(text);
    if (range.getBoundingClientRect().right > edge + 1) edge -= 12;
    while (range.endOffset && range.getBoundingClientRect().right > edge + 1)
        range.setEnd(text, range.endOffset - 1);
    return range.toString();
})"""
PATIENCE = 180  # seconds
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="there is no chromium on PATH")


@pytest.fixture
def link(trained, tmp_path):
    """The link to a copy of the trained runs' store, with a sweep added."""
    shutil.copy(trained[0].run_dir.parent / "mlflow.db", tmp_path)
    (tmp_path / "sweep.yaml").write_text(SWEEP)
    uri = f"tracking.uri={tmp_path}"
    small = ["data.n_subjects=1", "data.n_trials=12", "trainer.max_epochs=2", "launcher.workers=1"]
    where = [str(tmp_path / "sweep.yaml"), uri, f"run_dir={tmp_path / 'sweep'}"]
    app(["sweep", *where, *small], standalone_mode=False)
    with serving(tmp_path) as printed:
        yield printed


@contextmanager
def serving(folder):
    """Run `ui` on the store in a folder, and yield the link it prints. SIGTERM must end it all."""
    uri = f"tracking.uri={folder}"
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-c", "from mi_lightning.cli import main; main()", "ui", uri]
    server = subprocess.Popen(
        [*command, "--port", str(port)],
        cwd=folder,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        yield re.search(r"http\S+", server.stdout.readline())[0]
        server.terminate()
        assert server.wait(PATIENCE) == 0
        wait_for(lambda: not answers(port), 30)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.communicate()


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def page(link):
    with browsing(link) as opened:
        yield opened


@contextmanager
def browsing(link):
    """Yield a page of a laptop's size, which can reach only the server of this link."""
    api = pytest.importorskip("playwright.sync_api")
    origin = link.split("#")[0]
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        page = browser.new_page(viewport={"width": 1366, "height": 900})
        page.set_default_timeout(PATIENCE * 1000)
        page.route(lambda url: not url.startswith(origin), lambda route: route.abort())
        yield page
        browser.close()


def press_compare(page, names):
    for name in names:
        row = page.get_by_role("row").filter(has=page.get_by_role("link", name=name, exact=True))
        row.get_by_role("checkbox").first.check()
    page.get_by_role("button", name="Compare", exact=True).click()
    page.get_by_role("heading", name=f"Comparing {len(names)} Runs").wait_for()
    page.locator(".parcoords .axis-title").first.wait_for()
    return page.locator(".parcoords .axis-title").all_text_contents()


@pytest.mark.slow
def test_parents_compare_side_by_side_and_trials_in_parallel(page, link, trained, tmp_path):
    page.goto(link)
    page.get_by_role("button", name="Close").last.click()  # the assistant, on a first visit
    network = trained[0]
    scores = [f"{network.metrics[name]['mean']:g}"[:4] for name in ("accuracy", "kappa")]
    row = page.get_by_role("row").filter(has=page.get_by_role("link", name="eegnet", exact=True))
    cells = page.locator(f"[row-index='{row.get_attribute('row-index')}'] [role=gridcell]")
    cells.filter(has_text="mi-lightning train").wait_for()
    page.screenshot(path=tmp_path / "runs.png")
    in_view = cells.evaluate_all(
        "all => all.filter(c => c.getBoundingClientRect().right < innerWidth).map(c => c.innerText)"
    )
    for text in (*scores, "eegnet", "simulated", "cross_session", "mi-lightning train"):
        assert any(cell.strip().startswith(text) for cell in in_view), (text, in_view)
    assert not page.get_by_role("link", name=" / ").count()  # fits and trials
    assert press_compare(page, [run.name for run in trained])[-1] == "accuracy"
    page.get_by_role("switch").first.click(force=True)  # Show diff only
    page.get_by_role("rowheader", name="data.sfreq").wait_for(state="detached")
    models = page.locator("tr", has_text="defaults.model").locator("td").all_inner_texts()
    page.get_by_role("link", name="accuracy", exact=True).scroll_into_view_if_needed()
    # The metrics' names and values are two grids, and accuracy is the first row of each.
    shown = zip(models, page.get_by_role("grid").last.inner_text().split()[:2], strict=True)
    assert {model: float(accuracy) for model, accuracy in shown} == pytest.approx(
        {run.config.defaults["model"]: run.metrics["accuracy"]["mean"] for run in trained}, abs=1e-3
    )
    page.screenshot(path=tmp_path / "compare.png")

    page.goto(link)
    page.get_by_role("link", name="eegnet", exact=True).click()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("figures", exact=True).click()
    page.get_by_text("confusion.png").first.click()
    width = imread(network.run_dir / "figures" / "confusion.png").shape[1]
    page.wait_for_function(f"[...document.images].some(i => i.naturalWidth == {width})")
    page.screenshot(path=tmp_path / "figures.png")

    page.goto(link)
    page.get_by_role("gridcell").filter(has_text="search").get_by_role("button").first.click()
    axes = press_compare(page, [f"trial {number} / search" for number in range(3)])
    assert set(axes[:2]) == {"optim.lr", "model.dropout"} and len(axes) == 3
    page.screenshot(path=tmp_path / "sweep.png")


def chart(page, key):
    """Search the chart view for a metric, and return its card once something is drawn on it."""
    page.get_by_placeholder("Search metric charts").fill(key)
    card = page.get_by_test_id("experiment-view-compare-runs-card").filter(has_text=key)
    card.locator(".js-plotly-plot .point").first.wait_for()
    return card


def traces(card):
    return card.locator(".js-plotly-plot").evaluate(
        "plot => plot.data.map(({name, x, y}) => ({name, x, y}))"
    )


def assert_visible_starts(elements, starts):
    """Check that each element shows one of these beginnings before its text is cut off."""
    elements.nth(len(starts) - 1).wait_for()
    shown = sorted(elements.evaluate_all(VISIBLE_TEXT))
    assert all(map(str.startswith, shown, starts)) and len(shown) == len(starts), shown
    assert not any(STUDY in text for text in shown)  # So the names really are cut off.


@pytest.mark.slow
def test_a_grids_methods_are_overlaid_under_names_that_differ(tmp_path):
    grid = ["model=eegnet", f"name={STUDY}", "optim.lr=1e-3,3e-3", "trainer.max_epochs=5"]
    data = ["data.n_subjects=2", "data.n_trials=24", "data.n_channels=3", "data.tmax=2"]
    places = [f"tracking.uri={tmp_path}", f"run_dir={tmp_path / 'grid'}", "launcher.workers=1"]
    app(["train", "-m", *grid, *data, "protocol.val_fraction=0.25", *places], standalone_mode=False)
    runs = [Run(folder) for folder in sorted(tmp_path.glob("grid/*_*"))]
    rates = ["optim.lr=0.001", "optim.lr=0.003"]

    with serving(tmp_path) as link, browsing(link) as page:
        page.goto(link)
        page.get_by_role("button", name="Close").last.click()  # the assistant, on a first visit
        assert_visible_starts(page.get_by_role("link", name=STUDY), rates)
        name_column = page.locator("[role=columnheader][col-id*='Run Name']")
        wait_for(lambda: name_column.bounding_box()["width"] > 250, 30)
        page.screenshot(path=tmp_path / "names.png")

        page.locator("label:has(input[value=CHART])").click()
        for key in ("train/loss", "val/loss"):
            card = chart(page, f"mean/{key}")
            wait_for(lambda card=card: len({line["name"] for line in traces(card)}) == 2, 30)
            lines = {line["name"]: line for line in traces(card)}
            for run, rate in zip(runs, rates, strict=True):
                curves = [[row[key] for row in fit.histories()[""]] for fit in run.fits]
                assert lines[f"{rate} ({STUDY})"]["x"] == [1, 2, 3, 4, 5]
                assert lines[f"{rate} ({STUDY})"]["y"] == pytest.approx(np.mean(curves, axis=0))
            assert_visible_starts(card.get_by_text(STUDY), rates)  # the legend
        page.screenshot(path=tmp_path / "curves.png")

        for subject in ("1", "2"):
            (bars,) = traces(chart(page, f"subject/{subject} accuracy"))
            scores = [run.scores.loc[subject, "accuracy"] for run in runs]
            assert sorted(bars["x"]) == pytest.approx(sorted(scores))
        page.screenshot(path=tmp_path / "subjects.png")

        page.locator("label:has(input[value=TABLE])").click()
        search_box = page.get_by_role("combobox").first
        search_box.fill("")
        search_box.press("Enter")
        for rate in rates:  # Unfold each run.
            parent = page.get_by_role("gridcell").filter(has_text=rate).first
            parent.get_by_role("button").first.click()
            page.get_by_role("link", name=f"subject-1 / {rate}").wait_for()
        fits = [f"subject-{subject} / {rate}" for subject in (1, 2) for rate in rates]
        page.screenshot(path=tmp_path / "fits.png")
        assert_visible_starts(page.get_by_role("link", name=" / "), fits)
