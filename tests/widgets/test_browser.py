"""The widgets in a real JupyterLab, in Chromium. Set SCREENSHOTS to a folder to keep pictures."""

import contextlib
import io
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import docx
import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright
from support import quiet

import indirect_nb as inb

pytestmark = [pytest.mark.installation, pytest.mark.xdist_group("browser")]
HOSTILE = "<img src=x onerror=\"document.title='ran'\"> $a$"
CELLS = {
    "adjust": "inb.widgets.AdjustmentExplorer()",
    "graph": "inb.widgets.GraphExplorer()",
    "names": f"marks = inb.datasets.marks().rename(columns={{'algebra': {HOSTILE!r}}})\n"
    "inb.widgets.GraphExplorer(marks)",
    "field": "inb.widgets.FieldExplorer()",
    "wilms": "inb.widgets.AdjustmentExplorer()",
    "liver": "inb.widgets.AdjustmentExplorer()",
    # With a day to search in, only the Stop button can end it.
    "traits": "inb.widgets.graph_explorer.TIME_LIMIT = 86_400.0\n"
    "inb.widgets.GraphExplorer(inb.read_table('bfi.csv').iloc[:, :25])",
    "cohort": "inb.widgets.AdjustmentExplorer()",
    "polite": "inb.widgets.AdjustmentExplorer()",
    "network": "inb.widgets.GraphExplorer()",
}
WIDE, NARROW = {"width": 1400, "height": 2800}, {"width": 900, "height": 3200}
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
    for name, code in (
        ("bfi", "psych::bfi"),
        ("cohort", "within(survival::nwtco, histol[!(rel | in.subcohort)] <- NA)"),
        ("nwtco", "survival::nwtco"),
        ("pbc", "survival::pbc"),
    ):
        subprocess.run(
            ["Rscript", "-e", f"write.csv({code}, '{name}.csv', row.names = FALSE)"],
            cwd=folder,
            check=True,
        )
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
                page = browser.new_page(viewport=WIDE, permissions=["clipboard-read"])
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

            open_notebook.folder = folder
            yield open_notebook
            browser.close()
    finally:
        server.terminate()
        # Jupyter can hang if it is stopped while a kernel is starting.
        with contextlib.suppress(subprocess.TimeoutExpired):
            server.wait(20)
        server.kill()


def wait_for(port):
    for _ in range(600):
        with socket.socket() as client:
            if client.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.1)
    pytest.fail("JupyterLab did not start.")


def photograph(page, output, name, tmp_path):
    """At both widths. Nothing may stick out, even beside JupyterLab's file browser."""
    folder = Path(os.environ.get("SCREENSHOTS", tmp_path))
    page.mouse.move(0, 0)
    for size, suffix in ((NARROW, "-900"), (WIDE, "")):
        page.set_viewport_size(size)
        page.wait_for_timeout(600)
        output.screenshot(path=folder / f"{name}{suffix}.png")
        assert output.evaluate(STICKING_OUT) == []


STICKING_OUT = """output => [...output.querySelectorAll('select, button, input, img, [role=tab]')]
  .filter(part => part.getBoundingClientRect().right > output.getBoundingClientRect().right + 1)
  .map(part => part.outerHTML.slice(0, 80))"""


def press(output, name, role="button"):
    output.page.evaluate(SETTLED)
    output.get_by_role(role, name=name, exact=True).filter(visible=True).first.click()


def saved(output, button):
    with output.page.expect_download() as download:
        press(output, button)
    return download.value.path().read_bytes()


def take(actions, most):
    assert len(actions) <= most
    return [action() for action in actions]


# A menu sends the position of its choice, so it must not be used while its options are changing.
SETTLED = """async () => {
  const kernel = jupyterapp.shell.currentWidget.sessionContext.session.kernel;
  let last = Date.now();
  const heard = () => { last = Date.now(); };
  kernel.anyMessage.connect(heard);
  while (kernel.status == 'busy' || Date.now() - last < 400)
    await new Promise(done => setTimeout(done, 50));
  kernel.anyMessage.disconnect(heard);
}"""


def choose(output, label, option):
    """Pick the option that begins with this text, once it is offered."""
    output.page.evaluate(SETTLED)
    control = output.get_by_label(label, exact=True).filter(visible=True).first
    words = r"\s".join(map(re.escape, option.split()))
    offered = control.locator("option", has_text=re.compile(rf"^{words}(\s\(|$)"))
    control.select_option(value=offered.first.get_attribute("value"))


def tick(output, name, among="Covariates", ticked=True):
    output.page.evaluate(SETTLED)
    names = output.get_by_role("group", name=among).filter(visible=True).first
    names.get_by_role("checkbox", name=name, exact=True).set_checked(ticked)


def upload(page, output, path):
    with page.expect_file_chooser() as chooser:
        output.get_by_role("button", name="Upload").click()
    chooser.value.set_files(path)
    expect(output).to_contain_text(f"{path.name}: ")


def test_slider_upload_and_an_r_fit(lab, tmp_path):
    page, output = lab("adjust")
    expect(output).to_contain_text("tumors ~ treated")
    choose(output, "Data", "no2")
    expect(output).to_contain_text("ill ~ no2")
    choose(output, "The fit ignores", "measurement error")
    choose(output, "I have", "a known reliability")
    expect(output).to_contain_text("Next: type a possible value")
    photograph(page, output, "reliability", tmp_path)
    box = output.get_by_placeholder("such as 0.8").filter(visible=True)
    box.fill("1")
    box.press("Enter")
    expect(output).to_contain_text("Corrected for measurement error in no2")
    box.fill("80")
    box.press("Enter")
    expect(output).to_contain_text("For 80%, type 0.8")
    box.fill("1")
    box.press("Enter")
    page.evaluate(SETTLED)
    control = output.locator(".inb-dial", has_text="Reliability").filter(visible=True)
    handle = control.locator(".noUi-handle")
    handle.hover()
    box = handle.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] - 55, box["y"] + 5, steps=4)
    page.mouse.up()
    page.evaluate(SETTLED)
    reliability = float(control.locator("input").input_value())
    assert reliability < 0.78
    naive = inb.glm("ill ~ no2", inb.datasets.no2(), "binomial")
    expected = inb.adjust(naive, inb.bridges.MeasurementError("no2", reliability=reliability))
    expect(output).to_contain_text(f"{expected.params['(Intercept)']:.4f}")
    press(output, "Sensitivity", "tab")
    assert b"odds ratio: no2" in saved(output, "Save SVG")
    photograph(page, output, "sensitivity", tmp_path)
    output.get_by_role("tab", name="Bridge").click()
    expect(output.get_by_label("Covariate", exact=True).filter(visible=True)).to_be_visible()
    expect(output.locator("img.widget-image").filter(visible=True)).to_be_visible()
    choose(output, "I have", "a known error variance")
    choose(output, "The error is", "multiplicative")
    readout = (
        output.locator(".inb-dial", has_text="Error variance").filter(visible=True).locator("input")
    )
    readout.fill("50")
    readout.press("Enter")
    expect(output).to_contain_text("With these data, it can be from 0 to")
    output.get_by_role("tab", name="Code").click()
    page.wait_for_timeout(500)
    expect(output).to_contain_text("With these data, it can be from 0 to")
    expect(output).to_contain_text("Out of date")

    path = tmp_path / "mine.csv"
    inb.datasets.rats().rename(columns={"treated": HOSTILE}).to_csv(
        path, sep=";", index=False, encoding="utf-16"
    )
    upload(page, output, path)
    choose(output, "Outcome", "tumors")
    tick(output, HOSTILE)
    choose(output, "Family", "Poisson")
    expect(output).to_contain_text("-0.8230")
    expect(output).to_contain_text("Fitted by R")
    expect(output.locator("table").nth(1)).to_contain_text(HOSTILE)
    assert output.locator("img[src=x], mjx-container").count() == 0
    inb.datasets.rats()[:40].to_csv(path, index=False)
    upload(page, output, path)
    expect(output).to_contain_text("mine.csv: 40 rows")


def test_wilms_tumour_reaches_a_corrected_odds_ratio_that_outlives_the_kernel(lab, tmp_path):
    page, output = lab("wilms")
    expect(output).to_contain_text("tumors ~ treated")
    actions = [
        partial(upload, page, output, lab.folder / "nwtco.csv"),
        partial(choose, output, "Outcome", "rel"),
        *(partial(tick, output, name) for name in ("instit", "stage", "age")),
        partial(choose, output, "The fit ignores", "misclassification"),
        partial(choose, output, "Column", "instit"),
        partial(choose, output, "I have", "a gold standard for some rows"),
        partial(choose, output, "Gold standard", "histol"),
        partial(choose, output, "Use it in", "rows where in.subcohort is 1"),
    ]
    take(actions, 15)
    data = inb.read_table(lab.folder / "nwtco.csv")
    bridge = inb.bridges.Validated({"instit": data.histol.where(data["in.subcohort"])})
    fit = inb.adjust(inb.glm("rel ~ instit + stage + age", data, "binomial"), bridge)
    expected = f"{fit.ratios().estimate['instit']:.4f}"
    expect(output).to_contain_text(rounded := f"{float(expected):.2f} (")
    assert output.locator(".jupyter-widgets").first.evaluate("box => box.scrollWidth") <= 900
    expect(output.locator("select", has_text="a factor").first).to_have_value("a number")
    output.get_by_role("tab", name="Numbers").click()
    with page.expect_download() as download:
        output.get_by_text("Download as CSV").click()
    assert f"{inb.read_table(download.value.path())['odds ratio'].iloc[0]:.4f}" == expected
    kept = page.locator(".jp-OutputArea-output").nth(1).get_by_text("Odds ratios for rel")
    expect(kept).to_be_hidden()
    page.evaluate("() => jupyterapp.commands.execute('docmanager:save')")
    # A change made after the page is reloaded must be saved too.
    page.reload()
    expect(output).to_contain_text(rounded)
    tick(output, "age", ticked=False)
    fit = inb.adjust(inb.glm("rel ~ instit + stage", data, "binomial"), bridge)
    expect(output).to_contain_text(rounded := inb.journal_table(fit).table.iloc[1, 1])
    page.evaluate(SETTLED)
    page.evaluate("() => jupyterapp.commands.execute('docmanager:save')")
    page.evaluate("() => jupyterapp.shell.currentWidget.sessionContext.shutdown()")
    page.reload()
    expect(kept).to_be_visible()
    for text in (rounded, "inb.bridges.Validated"):
        expect(page.locator(".jp-OutputArea-output").nth(1)).to_contain_text(text)


def test_liver_disease_reaches_a_hazard_ratio_for_death(lab):
    page, output = lab("liver")
    expect(output).to_contain_text("tumors ~ treated")
    upload(page, output, lab.folder / "pbc.csv")
    for label, option in (
        ("Model", "time to an event"),
        ("Event", "status"),
        ("The event is", "2"),
        ("Time", "time"),
    ):
        choose(output, label, option)
    output.get_by_label("Search Covariates").fill("bil")
    expect(output.get_by_role("group", name="Covariates").get_by_role("checkbox")).to_have_count(1)
    tick(output, "bili")
    fit = inb.coxph("Surv(time, status == 2) ~ bili", inb.read_table(lab.folder / "pbc.csv"))
    expect(output).to_contain_text("Hazard ratios")
    expect(output).to_contain_text(f"{fit.ratios().estimate['bili']:.2f} (")


CLIPBOARD = """async () => {
  const [item] = await navigator.clipboard.read();
  const html = await (await item.getType('text/html')).text();
  const rows = new DOMParser().parseFromString(html, 'text/html').querySelectorAll('table tr');
  return [...rows].map(row => [...row.cells].map(cell => cell.textContent.trim()));
}"""
HINTS = "Other columns that hint at it"


def test_a_case_cohort_file_to_a_table_and_methods_with_the_true_column_ticked_first(lab, tmp_path):
    page, output = lab("cohort")
    expect(output).to_contain_text("tumors ~ treated")
    look = partial(photograph, page, output, tmp_path=tmp_path)
    # The newcomer ticks the true column, and then names the wrong design.
    first = [
        partial(upload, page, output, lab.folder / "cohort.csv"),
        partial(choose, output, "Outcome", "rel"),
        *(partial(tick, output, name) for name in ("histol", "stage", "age")),
    ]
    second = [
        partial(press, output, "Do that"),
        partial(choose, output, "Design", "a random sample"),
    ]
    third = [
        partial(press, output, "Do that"),
        partial(press, output, "Copy table"),
        partial(press, output, "Methods", "tab"),
    ]
    assert len([*first, *second, *third]) <= 12
    take(first, 5)
    expect(output).to_contain_text("instit looks like a rougher measure")
    look("true-column")
    take(second, 2)
    expect(output).to_contain_text("Error: Who was complete depends on")
    expect(output).to_contain_text("The data fit another design: case-cohort")
    look("refused")
    take(third, 3)
    expect(output).to_contain_text("by augmented inverse-probability weighting")
    with quiet():
        naive = inb.glm(
            "rel ~ histol + stage + age", inb.read_table(lab.folder / "cohort.csv"), "binomial"
        )
    fit = inb.adjust(naive, inb.bridges.MissingValues(strata="rel", auxiliary="instit"))
    pasted = page.evaluate(CLIPBOARD)
    assert pasted[3] == ["2", *inb.journal_table(fit).table.loc["histol", "2"]]
    (table,) = docx.Document(io.BytesIO(saved(output, "Save for Word"))).tables
    assert [[cell.text.strip() for cell in row.cells] for row in table.rows] == pasted
    shown = output.get_by_role("tab").filter(visible=True).all_inner_texts()
    assert shown == ["Estimates", "Submodels", "Numbers", "Methods", "Code"]
    look("methods")
    press(output, "Estimates", "tab")
    look("adjustment-explorer")


def test_the_share_of_polite_texts(lab, tmp_path):
    page, output = lab("polite")
    expect(output).to_contain_text("tumors ~ treated")
    texts = inb.datasets.politeness().assign(human=lambda d: d.human.where(d.index % 10 == 0))
    texts.to_csv(tmp_path / "texts.csv", index=False)
    actions = [
        partial(upload, page, output, tmp_path / "texts.csv"),
        partial(choose, output, "Outcome", "gpt4o"),
        partial(choose, output, "The fit ignores", "misclassification"),
        partial(choose, output, "I have", "a gold standard for some rows"),
        partial(choose, output, "Gold standard", "human"),
        partial(tick, output, "confidence", HINTS),
    ]
    take(actions, 8)
    bridge = inb.bridges.Validated({"gpt4o": "human"}, auxiliary="confidence")
    fit = inb.adjust(inb.estimators.shares(texts, "gpt4o"), bridge)
    expect(output).to_contain_text(inb.journal_table(fit).table.loc["human", "1"].iloc[1])
    photograph(page, output, "share", tmp_path)


def test_a_questionnaire_to_a_saved_figure_centrality_and_men_against_women(lab, tmp_path):
    page, output = lab("network")
    expect(output).to_contain_text("6 edges")
    look = partial(photograph, page, output, tmp_path=tmp_path)
    first = [
        partial(upload, page, output, lab.folder / "bfi.csv"),
        partial(press, output, "All"),
        *(
            partial(tick, output, name, "Variables", False)
            for name in ("gender", "education", "age")
        ),
        partial(press, output, "Search"),
        partial(choose, output, "Colour by", "name, without its number"),
        partial(saved, output, "Save SVG"),
    ]
    second = [partial(press, output, "Centrality", "tab")]
    third = [
        partial(press, output, "Groups", "tab"),
        partial(choose, output, "Compare by", "gender"),
    ]
    assert len([*first, *second, *third]) <= 15
    figure = take(first, 8)[-1]
    assert figure.count(b"stroke-dasharray") > 20 and b">N5<" in figure
    look("graph-explorer")
    take(second, 1)
    expect(output.locator("img.widget-image").filter(visible=True)).to_be_visible()
    look("centrality")
    take(third, 2)
    people = inb.read_table(lab.folder / "bfi.csv")
    p = inb.compare_graphs(people.iloc[:, :25], people.gender).pvalue
    expect(output).to_contain_text(f"share one network: p = {p:.3f}")
    choose(output, "Edges show", "edge probabilities")
    expect(output).to_contain_text("Probability of an edge")
    assert output.locator("svg.inb-graph .negative").count() > 20
    look("groups")


# For each edge, the pixel along it that is furthest from every other edge and node.
CLEAREST = """svg => {
  const screen = (x, y) => new DOMPoint(x.baseVal.value,
  y.baseVal.value).matrixTransform(svg.getScreenCTM());
  const lines = [...svg.querySelectorAll('.stroke')].map(l => [screen(l.x1, l.y1), screen(l.x2,
  l.y2), l.parentNode.ariaLabel]);
  const nodes = [...svg.querySelectorAll('circle')].map(c => screen(c.cx, c.cy));
  const gap = (x, y, [a, b]) => {
    const [u, v] = [b.x - a.x, b.y - a.y];
    const t = Math.min(Math.max(((x - a.x) * u + (y - a.y) * v) / (u * u + v * v), 0), 1);
    return Math.hypot(x - a.x - t * u, y - a.y - t * v);
  };
  return lines.map(line => Array.from({length: 60}, (_, k) => {
    const [x, y] = ['x', 'y'].map(c => Math.round(line[0][c] + k / 60 * (line[1][c] - line[0][c])));
    const others = lines.filter(other => other !== line).map(other => gap(x, y, other));
    return [Math.min(...others, ...nodes.map(n => Math.hypot(x - n.x, y - n.y) - 16)), x, y,
    line[2]];
  }).sort((p, q) => q[0] - p[0])[0].slice(1));
}"""


def test_a_questionnaire_can_be_stopped_and_every_edge_can_be_hit(lab, tmp_path):
    page, output = lab("traits")
    expect(output).to_contain_text("Variables (25 of 25)")
    press(output, "Search")
    expect(output).to_contain_text("Searching: best BIC")
    output.get_by_role("button", name="Stop").click()
    expect(output).to_contain_text("The best graph is not proved")
    choose(output, "Colour by", "name, without its number")
    expect(output.locator("svg circle").first).not_to_have_attribute("fill", "#E4E4E4")
    page.evaluate(SETTLED)
    drawing, caption = output.locator("svg.inb-graph"), output.locator(".inb-graph-bar span")
    drawing.scroll_into_view_if_needed()
    targets = drawing.evaluate(CLEAREST)
    assert len(targets) > 100
    for x, y, name in targets:
        page.mouse.move(x, y)
        assert caption.inner_text().startswith(f"{name}:")
    page.mouse.click(x, y)
    expect(output).to_contain_text(f"Removed {name}")
    for end in name.split(" \u2013 "):
        output.get_by_role("button", name=end, exact=True).click()
    expect(output).to_contain_text(f"Added {name}")
    output.get_by_role("button", name="Undo").click()
    expect(output).to_contain_text(f"{len(targets) - 1} edges")
    whole = drawing.get_attribute("viewBox")
    output.get_by_role("button", name="Zoom in").click()
    expect(drawing).not_to_have_attribute("viewBox", whole)


def test_clicking_an_edge_and_the_keyboard(lab, tmp_path):
    page, output = lab("graph")
    expect(output).to_contain_text("6 edges: misfit 0.96 on 4 df")
    nodes = output.locator("svg circle").evaluate_all("all => all.map(c => c.outerHTML)")
    edge = output.get_by_role("switch", name="mechanics \u2013 algebra")
    box = edge.locator(".stroke").bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    expect(output).to_contain_text("5 edges: misfit 9.67 on 5 df, p = 0.0852, BIC = 29.28")
    expect(edge).to_have_attribute("aria-checked", "false")
    assert output.locator("svg circle").evaluate_all("all => all.map(c => c.outerHTML)") == nodes
    edge.press("Enter")
    expect(output).to_contain_text("6 edges: misfit 0.96")


def test_a_hostile_name_stays_text_in_the_dark_theme(lab, tmp_path):
    page, output = lab("names", "Dark")
    expect(output.locator("svg.inb-graph")).to_contain_text(HOSTILE)
    expect(output.locator("table").nth(1)).to_contain_text(HOSTILE)
    assert output.locator("img[src=x], mjx-container").count() == 0
    assert page.title() != "ran"
    colour = output.locator("svg .name").first.evaluate("text => getComputedStyle(text).fill")
    assert "255, 255, 255" in colour
    photograph(page, output, "dark", tmp_path)


def test_the_field_explorer(lab, tmp_path):
    page, output = lab("field")
    expect(output).to_contain_text("peaks at")
    before = output.get_by_text("peaks at").inner_text()
    for _ in range(10):
        output.locator(".noUi-handle").first.press("ArrowLeft")
    expect(output).not_to_contain_text(before)
    photograph(page, output, "field-explorer", tmp_path)
