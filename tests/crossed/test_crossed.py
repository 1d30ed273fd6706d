"""Every option of every model class, crossed with every report and every equivalent input.

A new option is a line in options.py, a new report a line in reports.py with a method of its class's oracle, and a new
way to hand over data a function in equivalents.py. A cell that has no meaning is a line in refusals.py.

Each option's fit is asked each report, and the answer is held to the oracle. To save time, ``make test`` takes every
seventh option. Each batch of equivalent inputs then repeats a third of the reports and the posterior a sixth, other
ones for each option. A report marked as costly is asked of a sixth of the options. Half of the options save the fit,
and half the posterior. ``make test-slow`` leaves nothing out.
"""

import gc

import dask
import pytest

from bayesjoint.reports import draws
from tests.crossed.cells import Crossing
from tests.crossed.options import STUDIES


@pytest.fixture(autouse=True)
def _cheap(monkeypatch):
    # A fit's intervals are compared with those from the same draws, so a few are as strict a test as many.
    monkeypatch.setattr(draws, "_LENGTH", 10)
    gc.freeze()  # The cells make many small objects, and each collection would walk through all the modules.
    with dask.config.set(scheduler="synchronous"):
        yield
    gc.unfreeze()


DEALT = [pytest.param(study, False, id=f"{study}-dealt") for study in STUDIES[::7]]
THOROUGH = [pytest.param(study, True, id=f"{study}-thorough", marks=pytest.mark.slow) for study in STUDIES]


@pytest.mark.parametrize(("study", "thorough"), DEALT + THOROUGH)
def test_every_report_of(study, thorough, record_property):
    crossing = Crossing(study, thorough).run()
    record_property("cells", crossing.count)
    if crossing.failures:
        pytest.fail("\n".join([f"{study}, of {crossing.count} cells:", *crossing.failures]), pytrace=False)
