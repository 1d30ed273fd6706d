"""The examples in the manual and in the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import re

import pytest

import bayesjoint as bj
from bayesjoint.terms.expressions import FUNCTIONS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": "example"})


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_docstring_examples_run():
    modules = {getattr(getattr(bj, name), "__module__", "bayesjoint.datasets") for name in bj.__all__}
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)


def test_every_function_that_formulas_may_use_is_documented():
    assert set(FUNCTIONS) <= set(re.findall(r"[\w.]+", (ROOT / "docs" / "formulas.md").read_text(encoding="utf-8")))


def test_the_interface_page_lists_every_public_member_of_the_results():
    page = set(re.findall(r"`(\w+)", (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")))
    for model in (bj.JointBinary, bj.Survival, bj.Multilevel, bj.MarkedProcess):
        for result in (model._fit_type, model._posterior_type):
            assert {name for name in dir(result) if not name.startswith("_")} <= page
