import os

os.environ.setdefault("MPLBACKEND", "agg")

import pytest

import bayesjoint as bj


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def births():
    return bj.datasets.load("births")


@pytest.fixture(scope="session")
def births_fit(births):
    formulas = [
        "multiple ~ nonwhite + s(gained)",
        "low_weight ~ nonwhite + smoker + s(gained) + s(age)",
        "preterm ~ nonwhite + smoker + s(age)",
    ]
    return bj.JointBinary(formulas, births, links=["logit", "probit", "cloglog"]).fit()
