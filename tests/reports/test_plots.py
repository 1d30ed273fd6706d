"""The plots that every model has, and what all plots share: their colours, and the user's own axes."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

import bayesjoint as bj
from bayesjoint.reports.plots import style
from tests.crossed.data import PEOPLE, POLYGONS, VISITS, with_outcome
from tests.few_draws import few_draws  # noqa: F401

pytestmark = pytest.mark.usefixtures("few_draws")


def joint():
    formulas = ["d ~ x + v", "y ~ d + k + s(x, k=4)"]
    return bj.JointBinary(formulas, PEOPLE, dependence="~ k", neighbors={"region": POLYGONS}).fit()


def survival():
    return bj.Survival("time ~ k + s(x, k=4)", PEOPLE, event="died", baseline="linear", time_varying=["k"]).fit()


def dependent():
    margins = {"censoring": "v", "copula": "gaussian", "baseline": "linear"}
    return bj.Survival("joined ~ k + x", PEOPLE, event="joined_died", **margins).fit()


def multilevel():
    return bj.Multilevel("events ~ k + s(x, k=4) + (1 | site)", PEOPLE, family="poisson").fit()


def marked():
    return bj.MarkedProcess(VISITS, subject="subject", time="time", value="value", components=(1, 1), knots=2).fit()


ARGUMENTS = {"plot_predictions": ["x", "k"], "plot_dependence": ["k"], "plot_map": ["region"], "plot_survival": ["k"]}
#: What differs by model. None marks a plot that this model refuses.
OWN = {
    joint: {"plot_sensitivity": ["d", "y", [0, 0.3]]},
    survival: {"plot_sensitivity": None, "plot_group_effects": None},
    dependent: {
        "plot_sensitivity": ["k", [0, 0.3]],
        "plot_group_effects": None,
        "plot_smooths": None,
        "plot_time_varying": None,
    },
    multilevel: {},
    marked: {"plot_predictions": ["time"], "plot_trajectories": [[3]]},
}


@pytest.mark.filterwarnings("ignore::bayesjoint.BayesjointWarning")
@pytest.mark.parametrize(
    "make", [pytest.param(make, marks=[pytest.mark.slow] * (make is not multilevel), id=make.__name__) for make in OWN]
)
def test_every_plot_draws_the_same_on_given_axes_in_safe_colours(make):
    fit = make()
    names = {name for name, _ in inspect.getmembers(type(fit)) if name.startswith("plot_")}
    assert {"plot_coefficients", "plot_predictions", "plot_residuals"} <= names
    palette = {style.color(number) for number in range(style.MOST_CURVES)}
    for name in sorted(names):
        if (arguments := (ARGUMENTS | OWN[make]).get(name, [])) is None:
            continue
        own = [axes for axes in getattr(fit, name)(*arguments).axes if axes.get_label() != "<colorbar>"]
        figure, given = plt.subplots(len(own), squeeze=False)
        open_figures = plt.get_fignums()
        assert getattr(fit, name)(*arguments, ax=given) is figure
        assert plt.get_fignums() == open_figures
        for expected, axes in zip(own, given.flat, strict=True):
            assert axes.has_data()
            for first, second in zip(expected.lines, axes.lines, strict=True):
                np.testing.assert_array_equal(first.get_xydata(), second.get_xydata())
                assert to_rgb(second.get_color()) in palette or not np.ptp(to_rgb(second.get_color())), name
        plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return bj.JointBinary(["d ~ x + v", "y ~ d + g + x + u"], PEOPLE, links="logit", weights="w").fit()


def test_the_users_axes_keep_their_own_text_and_labels_stay_text():
    table = PEOPLE.assign(g=PEOPLE["g"].map({"a": "a", "b": "$\\frac{$", "c": "$5 or $6"}))
    figure, (ours, theirs) = plt.subplots(2)
    theirs.set_title("$x^2$")
    bj.JointBinary("y ~ g + x", table).fit().plot_predictions("x", "g", ax=ours)
    figure.canvas.draw()
    assert theirs.title.get_parse_math()
    assert not any(text.get_parse_math() for text in ours.get_legend().texts)


def test_a_forest_plot_has_the_ratios_on_a_log_scale(fit):
    (axes,) = fit.plot_coefficients("y", ["g", "u"], ratios=True).axes
    expected = fit.ratios().loc["y"].loc[["g[T.b]", "g[T.c]", "u"]]
    assert [label.get_text() for label in axes.get_yticklabels()] == list(expected.index)
    np.testing.assert_allclose(axes.lines[0].get_xdata(), expected["estimate"])
    assert (axes.get_xscale(), axes.lines[1].get_xdata()[0]) == ("log", 1)


def test_predictions_are_of_a_typical_row_unless_values_are_given(fit):
    repeated = PEOPLE.loc[PEOPLE.index.repeat(PEOPLE["w"])]
    deciles = np.quantile(repeated["x"], [0.1, 0.5, 0.9], method="inverted_cdf")
    held = {"d": repeated["d"].mode()[0], "u": 1.75, "v": 0}
    (axes,) = fit.plot_predictions("g", "x", values={"u": 1.75}, quantity="y").axes
    for line, x in zip(axes.lines, deciles, strict=True):
        rows = pd.DataFrame({"g": ["a", "b", "c"], "x": x, **held})
        np.testing.assert_allclose(line.get_ydata(), fit.predict(rows)["y"])
    assert [axes.get_title() for axes in fit.plot_predictions("v").axes] == ["d"]


def test_survival_is_plotted_over_time_and_a_named_group_has_its_own_effects():
    fit = bj.Survival("time ~ k + (1 | site)", PEOPLE, event="died", baseline="linear").fit()
    (line,) = fit.plot_predictions("time", values={"k": 1, "site": "s03"}).axes[0].lines
    expected = fit.predict({"k": [1], "site": ["s03"]}, times=line.get_xdata(), groups="conditional")
    np.testing.assert_allclose(line.get_ydata(), expected.iloc[0])


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
def test_a_binary_responses_check_is_its_calibration(family):
    table = PEOPLE if family == "bernoulli" else with_outcome(PEOPLE, family)
    fit = bj.Joint(["d ~ x + v", "y ~ d + x"], table, families=["bernoulli", family]).fit()
    chances = fit.predict()["d"]
    points = fit.plot_residuals().axes[0].lines[1].get_xydata()
    expected = table[["d"]].assign(chance=chances).groupby(pd.qcut(chances, len(points)), observed=True).mean()
    np.testing.assert_allclose(points, expected[["chance", "d"]], atol=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot_coefficients(ax=plt.gca()), "has 2 panels, so ax must be 2"),
        (lambda fit: fit.plot_coefficients("y", ax=plt.figure()), "must be one matplotlib Axes"),
        (lambda fit: fit.plot_coefficients("yy"), "unknown equation 'yy'"),
        (lambda fit: fit.plot_coefficients("d", "g"), "unknown term 'g'"),
        (lambda fit: fit.plot_predictions("xx"), "Did you mean 'x'"),
        (lambda fit: fit.plot_predictions("x", "x"), "another covariate"),
        (lambda fit: fit.plot_predictions("x", values={"u": [1, 2]}), "pass by='u'"),
        (lambda fit: fit.plot_predictions("x", "u", values={"u": range(11)}), "too many to plot"),
        (lambda fit: fit.plot_predictions("x", quantity="z"), "unknown quantity"),
    ],
)
def test_a_request_that_cannot_be_drawn_is_explained(fit, call, message):
    with pytest.raises(bj.InputError, match=message):
        call(fit)


def test_a_held_time_is_named_on_the_users_axes():
    fit = bj.Survival("time ~ x", PEOPLE, event="died").fit()
    axes = plt.subplot()
    fit.plot_predictions("x", values={"time": 1.5}, ax=axes)
    assert axes.get_ylabel() == "survival at time = 1.5"


def rows_drawn(line, names):
    """Give each point's value by the name of the row on which it lies."""
    return {names[round(place)].get_text(): value for value, place in line.get_xydata()}


@pytest.mark.parametrize("shared", [False, True])
def test_two_models_in_one_forest_line_up_by_name(shared):
    fits = [bj.JointBinary(formula, PEOPLE, links="logit").fit() for formula in ("y ~ d + u", "y ~ x + k + d")]
    figure, (first, second) = plt.subplots(1, 2, sharey=True)
    second = second if shared else first
    fits[0].plot_coefficients(ratios=True, ax=first)
    fits[1].plot_coefficients(ratios=True, ax=second)
    lines = [line for axes in figure.axes for line in axes.lines if line.get_marker() == "o"]
    for fit, line in zip(fits, lines, strict=True):
        assert rows_drawn(line, first.get_yticklabels()) == fit.ratios().loc["y", "estimate"].to_dict()
    if not shared:
        colours = [handle.get_color() for handle in first.legend(["crude", "adjusted"]).legend_handles]
        assert colours == [line.get_color() for line in lines] == [style.color(0), style.color(1)]
    with pytest.raises(bj.InputError, match="already show the odds ratio"):
        fits[0].plot_coefficients(ax=first)


def test_predictions_for_other_levels_on_the_same_axes_keep_their_names(fit):
    axes = plt.subplot()
    for levels in (["b", "c"], ["a", "c"]):
        fit.plot_predictions("g", values={"g": levels}, quantity="y", ax=axes)
    assert [label.get_text() for label in axes.get_xticklabels()] == ["b", "c", "a"]
    assert axes.lines[1].get_xdata().tolist() == [2, 1]


def test_a_log_scale_keeps_its_powers_of_ten(fit):
    _, (ours, theirs) = plt.subplots(2)
    theirs.set_yscale("log")
    fit.plot_predictions("g", quantity="y", ax=ours)
    (new,) = fit.plot_predictions("x", quantity="y").axes
    for axes in (ours, theirs, new):
        axes.set_yscale("log")
        axes.figure.canvas.draw()
        assert all(text.get_parse_math() for text in axes.get_yticklabels(which="both"))
    assert not any(text.get_parse_math() for text in ours.get_xticklabels())
