"""The report of every model class, by MAP and by NUTS, as headless Chromium shows it on a phone and on paper.

Set BAYESJOINT_SCREENSHOTS to a folder to keep the pictures.
"""

import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

import bayesjoint as bj
from tests.crossed.data import PEOPLE, VISITS, with_outcome

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesjoint.BayesjointWarning")]

PHONE, PAPER = 360, 700
LABEL = 'z"><img src=x onerror=alert(1)> $\\frac{$ &amp; {{ 7 * 7 }}'
ROWS = PEOPLE.assign(g=PEOPLE["g"].replace("b", LABEL), site=PEOPLE["site"].replace("s03", LABEL))
MODELS = {
    "JointBinary": lambda: bj.JointBinary(
        ["d ~ v + x", "y ~ d + g + s(z, k=4)"], ROWS, dependence="~ k", links="logit"
    ),
    "Joint": lambda: bj.Joint(
        ["d ~ v + g", "y ~ d + te(x, z, k=3)"], with_outcome(ROWS, "gamma"), families=["bernoulli", "gamma"]
    ),
    "Survival": lambda: bj.Survival("time ~ k + g + (1 | site)", ROWS, event="died", time_varying=["k"]),
    "Multilevel": lambda: bj.Multilevel("events ~ g + s(z, k=4) + (x | site)", ROWS, family="poisson"),
    "MarkedProcess": lambda: bj.MarkedProcess(
        VISITS.rename(columns={"value": LABEL}), subject="subject", time="time", value=LABEL, components=(1, 1), knots=2
    ),
}


@pytest.fixture
def page():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed; .ci/run installs it")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program).new_page(viewport={"width": PHONE, "height": 740})


@pytest.mark.parametrize("method", ["fit", "sample"])
@pytest.mark.parametrize("name", MODELS)
def test_the_report(name, method, page, tmp_path):
    options = {"draws": 100, "tune": 100, "chains": 2, "random_seed": 4, "progressbar": False}
    result = getattr(MODELS[name](), method)(**options if method == "sample" else {})
    result.save_report(path := tmp_path / "report.html")
    requests, messages = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: messages.append(message.text))
    page.goto(path.as_uri())
    kept = Path(os.environ.get("BAYESJOINT_SCREENSHOTS", tmp_path)) / f"{name}_{method}"
    page.screenshot(path=kept.with_suffix(".png"), full_page=True)

    assert ([url for url in requests if not url.startswith("data:")], messages) == ([path.as_uri()], [])
    assert page.locator("h2").all_inner_texts() == ["Findings", "Checks", "Estimates", "To reproduce"]
    headings = page.locator("h3").all_inner_texts()
    assert len(headings) == len(set(headings))
    assert ("Convergence of the chains" in headings, "Priors" in headings) == (method == "sample",) * 2
    text = page.inner_text("body")
    assert LABEL in text
    assert f"bayesjoint {bj.__version__}" in text
    assert all(problem in text for problem in result.problems)
    assert not re.search(r"Left out|\bnan\b|e-\d{3}", text)

    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE
    pictures = page.evaluate(
        "[...document.images].map(x => [x.alt, x.naturalWidth, x.width / x.getAttribute('width')])"
    )
    assert len(pictures) >= 4
    for description, pixels, scale in pictures:
        assert len(description) > 15
        assert pixels > 200
        assert scale > 0.6, "its labels are too small to read"
    assert page.locator("figure").count() == page.locator("figcaption").count()

    page.emulate_media(media="print")
    page.set_viewport_size({"width": PAPER, "height": 1000})
    assert page.evaluate("document.documentElement.scrollWidth") <= PAPER
    page.pdf(path=kept.with_suffix(".pdf"), format="A4")
