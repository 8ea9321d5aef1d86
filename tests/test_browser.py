"""The widgets in a real JupyterLab, in Chromium. Set SCREENSHOTS to a folder to keep pictures."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

import indirect_nb as inb

pytestmark = [pytest.mark.installation, pytest.mark.xdist_group("browser")]
HOSTILE = "<img src=x onerror=\"document.title='ran'\"> $a$"
CELLS = {
    "adjust": "inb.widgets.AdjustmentExplorer()",
    "graph": "inb.widgets.GraphExplorer()",
    "names": f"marks = inb.datasets.marks().rename(columns={{'algebra': {HOSTILE!r}}})\n"
    "inb.widgets.GraphExplorer(marks)",
    "field": "inb.widgets.FieldExplorer()",
}
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A function that opens and runs one of the notebooks, and gives its output area."""
    folder, token = tmp_path_factory.mktemp("lab"), secrets.token_hex()
    for name, code in CELLS.items():
        notebook = nbformat.v4.new_notebook(
            cells=[nbformat.v4.new_code_cell(f"import indirect_nb as inb\n{code}")]
        )
        notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
        nbformat.write(notebook, folder / f"{name}.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    private = {
        f"JUPYTER{kind}_DIR": str(folder / kind)
        for kind in ("_CONFIG", "_RUNTIME", "LAB_SETTINGS", "LAB_WORKSPACES")
    }
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        f"--port={port}",
        f"--IdentityProvider.token={token}",
        "--expose-app-in-browser",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    server = subprocess.Popen(
        command, cwd=folder, env=os.environ | private, stderr=subprocess.DEVNULL
    )
    expect.set_options(timeout=60_000)
    try:
        wait_for(port)
        assert shutil.which("chromium"), "The browser tests need chromium on the PATH."
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=OFFLINE
            )

            def open_notebook(name, theme="Light"):
                page = browser.new_page(viewport={"width": 1400, "height": 1500})
                page.goto(
                    f"http://127.0.0.1:{port}/lab/workspaces/{name}/tree/{name}.ipynb?token={token}"
                )
                page.wait_for_function(
                    "window.jupyterapp?.shell.currentWidget"
                    "?.sessionContext?.session?.kernel?.status == 'idle'",
                    timeout=120_000,
                )
                page.evaluate(
                    "t => jupyterapp.commands.execute('apputils:change-theme', {theme: t})",
                    f"JupyterLab {theme}",
                )
                page.evaluate("() => { jupyterapp.commands.execute('notebook:run-all-cells') }")
                return page, page.locator(".jp-OutputArea-output").first

            yield open_notebook
            browser.close()
    finally:
        server.terminate()
        server.wait(60)


def wait_for(port):
    for _ in range(600):
        with socket.socket() as client:
            if client.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
    pytest.fail("JupyterLab did not start.")


def photograph(page, output, name, tmp_path):
    page.mouse.move(0, 0)
    page.wait_for_timeout(1000)
    output.screenshot(path=Path(os.environ.get("SCREENSHOTS", tmp_path)) / f"{name}.png")


def choose(output, label, option):
    output.get_by_label(label, exact=True).select_option(label=option)


def test_slider_upload_and_an_r_fit(lab, tmp_path):
    page, output = lab("adjust")
    expect(output).to_contain_text("tumors ~ treated")
    choose(output, "Data", "no2")
    expect(output).to_contain_text("ill ~ no2")
    choose(output, "The fit ignores", "measurement error")
    expect(output).to_contain_text("adjusted by the measurement-error bridge")
    handle = output.locator(".widget-slider", has_text="Reliability").locator(".noUi-handle")
    handle.hover()
    box = handle.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] - 15, box["y"] + 5, steps=4)
    page.mouse.up()
    readout = output.locator(".widget-slider", has_text="Reliability").locator(".widget-readout")
    reliability = float(readout.inner_text())
    assert reliability < 0.78
    naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    expected = inb.adjust(naive, inb.bridges.MeasurementError("no2", reliability=reliability))
    expect(output).to_contain_text(f"{expected.params['(Intercept)']:.4f}")
    output.get_by_role("tab", name="Bridge").click()
    expect(output.get_by_label("Parameter").filter(visible=True)).to_be_visible()
    expect(output.locator("img.widget-image").filter(visible=True)).to_be_visible()
    photograph(page, output, "adjustment-explorer", tmp_path)

    upload = tmp_path / "mine.csv"
    inb.datasets.rats().rename(columns={"treated": HOSTILE}).to_csv(
        upload, sep=";", index=False, encoding="utf-16"
    )
    choose(output, "Data", "a file (table or .rds fit)")
    with page.expect_file_chooser() as chooser:
        output.get_by_role("button", name="Upload").click()
    chooser.value.set_files(upload)
    expect(output.get_by_label("Outcome", exact=True)).to_contain_text("tumors")
    choose(output, "Outcome", "tumors")
    expect(output.get_by_label("Covariates")).to_contain_text("onerror")
    output.get_by_label("Covariates").select_option(index=0)
    choose(output, "Family", "poisson")
    choose(output, "Engine", "r")
    output.get_by_role("button", name="Fit", exact=True).click()
    expect(output).to_contain_text("-0.8230")
    expect(output).to_contain_text("Fitted by R")
    expect(output.locator("table").first).to_contain_text(HOSTILE)
    assert output.locator("img[src=x], mjx-container").count() == 0


def test_clicking_an_edge_and_the_keyboard(lab, tmp_path):
    page, output = lab("graph")
    expect(output).to_contain_text("6 edges: H = 1.38 on 4 df")
    nodes = output.locator("svg circle").evaluate_all("all => all.map(c => c.outerHTML)")
    photograph(page, output, "graph-explorer", tmp_path)
    edge = output.get_by_role("switch", name="mechanics \u2013 algebra")
    box = edge.locator(".stroke").bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    expect(output).to_contain_text("5 edges: H = 7.13 on 5 df, p = 0.211, cost = 29.51")
    expect(edge).to_have_attribute("aria-checked", "false")
    assert output.locator("svg circle").evaluate_all("all => all.map(c => c.outerHTML)") == nodes
    edge.press("Enter")
    expect(output).to_contain_text("6 edges: H = 1.38")


def test_a_hostile_name_stays_text_in_the_dark_theme(lab, tmp_path):
    page, output = lab("names", "Dark")
    expect(output.locator("svg.inb-graph")).to_contain_text(HOSTILE)
    expect(output.locator("table").first).to_contain_text(HOSTILE)
    assert output.locator("img[src=x], mjx-container").count() == 0
    assert page.title() != "ran"
    colour = output.locator("svg .name").first.evaluate("text => getComputedStyle(text).fill")
    assert "255, 255, 255" in colour


def test_the_field_explorer(lab, tmp_path):
    page, output = lab("field")
    expect(output).to_contain_text("peaks at")
    before = output.get_by_text("peaks at").inner_text()
    for _ in range(10):
        output.locator(".noUi-handle").first.press("ArrowLeft")
    expect(output).not_to_contain_text(before)
    photograph(page, output, "field-explorer", tmp_path)
