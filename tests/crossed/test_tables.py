"""The tables must keep up with the library: a new argument or report fails here until it has a line."""

import inspect

import pytest

import bayesjoint as bj
from tests.crossed.options import STUDIES
from tests.crossed.refusals import REFUSED
from tests.crossed.reports import NOT_CROSSED, REPORTS

each_class = pytest.mark.parametrize("model_class", REPORTS, ids=lambda model_class: model_class.__name__)


def parameters(function):
    named = inspect.signature(function).parameters.values()
    return [
        p.name for p in named if p.name not in ("self", "fitted") and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def test_every_model_class_has_tables():
    exported = [getattr(bj, name) for name in bj.__all__ if name in vars(bj)]
    classes = {member for member in exported if hasattr(member, "fit")}
    assert classes == set(REPORTS) == {study.model_class for study in STUDIES}


@each_class
def test_every_argument_of_a_model_has_a_line(model_class):
    studies = [study for study in STUDIES if study.model_class is model_class]
    assert set(parameters(model_class.__init__)) - {"data"} == {name for study in studies for name in study.arguments}
    assert set(parameters(model_class.fit)) == {name for study in studies for name in study.fit_options}


@each_class
def test_every_report_and_each_of_its_arguments_has_a_line(model_class):
    lacking = set()
    reports = [line for other, lines in REPORTS.items() if other._fit_type is model_class._fit_type for line in lines]
    for result_class in (model_class._fit_type, model_class._posterior_type):
        for name, member in inspect.getmembers(result_class):
            if name.startswith("_") or name in NOT_CROSSED:
                continue
            lines = [report for report in reports if report.name == name]
            lacking |= set() if lines else {name}
            arguments = parameters(member) if inspect.isfunction(member) else []
            given = {"level", "ax"}.union(*([*arguments[: len(line.arguments)], *line.keywords] for line in lines))
            lacking |= {f"{name}({argument}=)" for argument in arguments if argument not in given}
    assert lacking - set(NOT_CROSSED) == set()


@pytest.mark.parametrize("cells", REFUSED, ids=lambda cells: cells.words)
def test_every_refusal_is_of_some_cell(cells):
    settings = ["fit, saved_and_loaded", "fit, dask_table"]
    reports = {model_class: ["fit()", "sample()", *map(str, lines)] for model_class, lines in REPORTS.items()}
    assert any(
        cells.include(study, setting, report)
        for study in STUDIES
        for report in reports[study.model_class]
        for setting in settings
    )
