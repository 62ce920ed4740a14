"""The report and the MLflow dashboard, in a real browser."""

import os
import re
import shutil
import signal

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.in_process import open_pools
from tests.support import QuickShell, free_port, mlflow_runs, need, wait_for
from tuning.core.locations import Locations
from tuning.sweepfile.loading import load_sweep

LABEL = "<img src=x onerror=alert(1)>"
MARKUP = "1. ~~a~~ *b* `c` [d](e) :smile: www.f.org @g $h$ | &amp; \\ _i_ ... <!--"
SWEEP = {
    "name": "pages </title><b>",
    "task": {"kind": "quadratic", "eigenvalues": [1, 0.05]},
    "budget": {"iterations": 300},
    "seeds": 10,
    "trials": 16,
    "confirm": 10,
    "methods": {
        "nnag": {"noise": 0.1},
        LABEL: {"method": "nnag", "c": 1, "alpha": 0.75, "beta": 30},
        MARKUP: {"method": "perturbed-gd", "noise": 0.1},
    },
}
LAPTOP = {"width": 1440, "height": 900}
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def nnag(tmp_path_factory, empty_mlflow):
    shell = QuickShell(tmp_path_factory.mktemp("pages"))
    (shell.folder / ".nnag").mkdir()
    shutil.copy(empty_mlflow, shell.folder / ".nnag")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tuning.running.session.open_pools", open_pools)
        shell("run", shell.write("sweep.yaml", SWEEP))
    yield shell
    shell.close()


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=need("chromium"), args=QUIET)
        page = browser.new_page(viewport=LAPTOP)
        page.route(re.compile(r"https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
        expect.set_options(timeout=25_000)
        yield page
        browser.close()


def test_the_report_works_offline_and_keeps_labels_as_text(nnag, page):
    nnag("report", "sweep.yaml", "-o", "report.html")
    trouble, fetched = [], []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: trouble.append(dialog))
    page.on("request", lambda request: fetched.append(request.url))
    page.goto((nnag.folder / "report.html").as_uri())
    expect(page.locator("h1")).to_have_text(SWEEP["name"])
    headline = re.compile(r"With noise 0\.1, (the best is|no method is clearly best)")
    expect(page.locator("#answer")).to_contain_text(headline)
    expect(page.locator("#answer")).to_contain_text("The median slack is")
    expect(page.locator("#ranking")).to_contain_text(LABEL)
    expect(page.locator("#violations")).to_contain_text("steps are unstable until k1 = 38")
    for text in (headline, "Theorem 5.1 as printed"):
        expect(page.locator("#answer").get_by_text(text).first).to_be_in_viewport(ratio=1)
    expect(page.locator("#ranking")).to_be_in_viewport(ratio=1)
    expect(page.locator("#answer code", has_text=re.compile("noise|repeats")).first).to_be_visible()
    assert "`" not in page.locator("#answer").inner_text().replace(MARKUP, "")
    expect(page.locator("#answer p", has_text=MARKUP).first).to_be_visible()
    expect(page.locator(".legendtext", has_text=MARKUP).first).to_be_visible()
    # Winners, two of the search, importances, two runs with bounds, and one of the four maps.
    expect(page.locator(".chart.js-plotly-plot")).to_have_count(7)
    page.locator("#map-choice").select_option(f"{LABEL}, coloured by verdict")
    expect(page.locator("#maps .legendtext:visible")).to_have_text(["violated"])
    expect(page.locator(".legendtext", has_text=LABEL).first).to_be_visible()
    expect(page.locator(".annotation-text", has_text=re.compile(r"k0 = \d")).first).to_be_visible()
    assert (trouble, page.locator("img").count()) == ([], 0)
    assert [url for url in fetched if url.startswith("http")] == []

    nnag.write("again.yaml", page.locator("#sweep-file").inner_text())
    locations = Locations(nnag.folder)
    assert (
        load_sweep(nnag.folder / "again.yaml", locations).spec
        == load_sweep(nnag.folder / "sweep.yaml", locations).spec
    )


@pytest.mark.slow
def test_a_mistyped_name_leaves_the_log_of_an_earlier_dashboard(in_process):
    nnag, log = QuickShell(in_process.workspace.parent), in_process.workspace / "dashboard.log"
    log.write_text("why it ended\n")
    refusal = nnag("ui", "mistyped", "--port", free_port(), code=2)
    assert "There is no sweep named 'mistyped'" in refusal.stderr
    assert log.read_text().startswith("why it ended\n")


def open_afresh(page, link):
    """A page that is still open would write its own state into the link, over the saved view."""
    page.goto("about:blank")
    page.goto(link)


def expect_picture(page, name):
    """It has loaded, and is narrow enough to leave a run's tags on a laptop's screen."""
    picture = page.locator(f'img[src*="{name}"]')
    expect(picture).not_to_have_js_property("naturalWidth", 0)
    assert picture.evaluate("picture => picture.naturalWidth") <= LAPTOP["width"] / 2


def test_the_printed_link_opens_the_runs_in_the_dashboard(nnag, page):
    server = nnag.start("ui", "sweep.yaml", "--port", free_port())
    link = wait_for(lambda: re.search(r"http://127\S+", server.output()))[0]
    family = psutil.Process(server.pid).children(recursive=True)
    listening = [
        each for process in family for each in process.net_connections() if each.status == "LISTEN"
    ]
    assert {each.laddr.ip for each in listening} == {"127.0.0.1"}

    page.goto(link)
    best = min(nnag.json("export", "sweep.yaml"), key=lambda row: row["objective"] or 1e308)
    names = page.locator(".ag-pinned-left-cols-container .ag-row")
    expect(names.and_(page.locator('[row-index="0"]'))).to_contain_text(
        f"{best['method']} #{best['trial']}"
    )
    page.reload()  # which loses a shared view
    for column in ("metrics.`objective`", "tags.`verdict`", "tags.`audit`"):
        cell = page.locator(f'.ag-row[row-index="0"] [col-id="{column}"]')
        expect(cell).to_be_in_viewport(ratio=1)
        assert cell.evaluate("cell => cell.scrollWidth <= cell.clientWidth")
    expect(page.get_by_text(re.compile("Ask questions|viewing a shared view"))).to_have_count(0)

    page.set_viewport_size(LAPTOP | {"height": 1800})  # a chart is drawn only once it is in view
    open_afresh(page, f"{link}&compareRunsMode=CHART")
    expect(
        page.get_by_text("gap vs printed_bound vs repaired_bound vs observed_bound")
    ).to_be_visible()
    expect(page.locator(".parcoords .axis .label")).to_have_text(
        ["c", "alpha", "beta", "log10_objective"]
    )

    page.set_viewport_size(LAPTOP)
    open_afresh(page, link)
    search = page.get_by_test_id("search-box")
    search.fill(
        f"tags.verdict = 'violated' and tags.state = 'complete' and tags.method = '{LABEL}'"
    )
    search.press("Enter")
    expect(page.get_by_text("1 matching run")).to_be_visible()
    names.get_by_role("link").click()
    expect(page.get_by_text("steps are unstable until k1 = 38").first).to_be_visible()
    headline = page.get_by_text(re.compile(r"Objective: \d.* · Verdict: violated"))
    expect(headline).to_be_in_viewport(ratio=1)
    expect(page.get_by_role("link", name="Model registry")).to_be_visible()  # not under GenAI
    expect_picture(page, "bounds.png")
    chart = page.get_by_role("link", name="Chart the run against its bounds")
    page.goto(link.split("#")[0] + chart.get_attribute("href"))
    expect(page.locator(".scatterlayer .trace").first).to_be_attached()
    for curve in ("gap", "printed_bound", "repaired_bound", "observed_bound"):
        expect(page.get_by_text(f"({curve})").first).to_be_visible()

    _, runs = mlflow_runs(Locations(nnag.folder / ".nnag"), SWEEP["name"])
    [summary] = (run.info.run_id for run in runs if run.data.tags["kind"] == "summary")
    page.goto(f"{link.split('?')[0]}/{summary}")
    expect_picture(page, "comparison.png")
    assert {LABEL, MARKUP} <= set(page.locator("td").all_text_contents())

    os.kill(server.pid, signal.SIGINT)
    assert server.wait(30) == 0
    wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in family))
