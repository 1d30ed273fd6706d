"""The examples in the manual and in the docstrings run, and the manual's links lead somewhere."""

import doctest
import importlib
import re

import pytest

import bayesjoint as bj
from bayesjoint.reports.writeup.methods import bibliography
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


#: These, and every model class and function, must have an example.
MAIN_METHODS = (
    *(
        "fit",
        "sample",
        "to_pymc",
        "summary",
        "save",
        "save_report",
        "to_idata",
        "coefficients",
        "ratios",
        "predict",
        "ate",
    ),
    *("prevalence", "average", "marginal_effects", "plot_coefficients", "plot_predictions", "group_sd", "icc"),
)
MODULES = sorted(path for path in (ROOT / "bayesjoint").rglob("*.py") if ">>> " in path.read_text(encoding="utf-8"))


@pytest.mark.parametrize("path", MODULES, ids=lambda path: f"{path.parent.name}.{path.stem}")
def test_docstring_examples_run(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, globs={})
    assert (failed, attempted > 0) == (0, True)


def test_models_and_main_methods_have_examples_and_models_their_equations_and_references():
    models = [bj.Joint, bj.JointBinary, bj.Survival, bj.Multilevel, bj.MarkedProcess]
    functions = [bj.compare, bj.load, bj.prior_sensitivity, bj.read_table, bj.MultivariateBinary]
    owners = [*models, *(model._fit_type for model in models)]
    methods = [getattr(owner, name) for owner in owners for name in MAIN_METHODS if hasattr(owner, name)]
    assert [each.__qualname__ for each in [*models, *functions, *methods] if ">>> " not in each.__doc__] == []
    for each in [*models, *(model.fit for model in models), bj.Joint.sample]:
        assert {"Notes", "References"} <= set(each.__doc__.split())


def test_the_bibliography_has_what_is_cited_and_nothing_else():
    sources = [
        *PAGES,
        *(ROOT / "notebooks").glob("*.ipynb"),
        *(ROOT / "bayesjoint").rglob("*.py"),
        *(ROOT / "bayesjoint").rglob("*.txt"),
    ]
    text = " ".join(" ".join(path.read_text(encoding="utf-8") for path in sources).replace("#", " ").split())
    cited = set(re.findall(r"([A-Z][a-z][\w-]*|et al\.)(?:'s)? \(?((?:19|20)\d\d[ab]?)[);,. ]", text))
    known = {tuple(re.search(r"(et al\.|\S+) (\S+)$", key).groups()) for key in bibliography()}
    dates = {("May", "1991"), ("Survey", "2024"), ("October", "1582")}
    assert (cited - dates - known, known - cited) == (set(), set())


def test_every_function_that_formulas_may_use_is_documented():
    assert set(FUNCTIONS) <= set(re.findall(r"[\w.]+", (ROOT / "docs" / "formulas.md").read_text(encoding="utf-8")))


def test_the_interface_page_lists_every_public_member_of_the_results():
    page = set(re.findall(r"`(\w+)", (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")))
    for model in (bj.JointBinary, bj.Survival, bj.Multilevel, bj.MarkedProcess):
        for result in (model._fit_type, model._posterior_type):
            assert {name for name in dir(result) if not name.startswith("_")} <= page
