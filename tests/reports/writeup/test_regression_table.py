"""Results go into maketables as they are."""

import docx
import maketables
import numpy as np
import pytest

import bayesjoint as bj
from tests.crossed.data import PEOPLE


@pytest.fixture(scope="module")
def fits():
    return [
        bj.JointBinary("y ~ d + g + x:k", PEOPLE, links="logit", cluster="psu").fit(),
        bj.JointBinary(["d ~ v + x", "y ~ d + x + s(z, k=4)"], PEOPLE).fit(),
        bj.Survival("time ~ d + g", PEOPLE, event="died").fit(),
        bj.Multilevel("q ~ d + (1 | site)", PEOPLE, family="gaussian").fit(),
    ]


def test_each_result_is_a_column_with_its_parameters_and_sizes(fits):
    table = maketables.ETable(fits).df.droplevel(0)
    assert table.columns.get_level_values(0).tolist() == ["y", "d, y", "time", "q"]
    logit, joint, survival, mixed = (table.iloc[:, place] for place in range(4))
    for column, fit, row, key in [
        (logit, fits[0], "x × k", ("y", "x:k")),
        (joint, fits[1], "y, x", ("y", "x")),
        (joint, fits[1], "d, x", ("d", "x")),
        (survival, fits[2], "g=b", ("event", "g[T.b]")),
    ]:
        estimate, se = fit.coefficients().loc[key, ["estimate", "se"]]
        assert column[row].replace("*", "").split() == [f"{estimate:.3f}", f"({se:.3f})"]
    assert joint["correlation(d, y)"].startswith(f"{fits[1].dependence()['estimate'].item():.3f}")
    assert (joint["y, s(z)"], logit["y, s(z)"]) == ("x", "-")
    assert (logit["S.E. type"], logit["Clusters"], survival["Events"]) == ("by: psu", "40", str(PEOPLE["died"].sum()))
    assert mixed["Levels of site"] == "12"
    # Neither a pseudo-likelihood nor a restricted one may pass for a likelihood.
    assert [column["Log-likelihood"] == "-" for column in (logit, joint, survival, mixed)] == [True, False, False, True]


def test_a_correlations_test_is_near_the_likelihood_ratios():
    fit = bj.JointBinary(["d ~ v + x", "s ~ q"], PEOPLE).fit()
    found = fit.__maketables_coef_table__.loc["correlation(d, s)", "t"]
    assert found**2 == pytest.approx(fit.independence_test()["statistic"], rel=0.15)


def test_latex_word_and_html_have_the_ratios(fits, tmp_path):
    table = maketables.ETable(fits[::2], coef_fmt="ratio:.2f* \n (ratio95l:.2f, ratio95u:.2f)", keep="d")
    ends = "({:.2f}, {:.2f})".format(*np.exp(fits[2].coefficients().loc[("event", "d"), ["lower", "upper"]]))
    for kind in ("tex", "html", "docx"):
        table.save(kind, str(tmp_path / f"table.{kind}"))
    assert ends in (tmp_path / "table.tex").read_text(encoding="utf-8")
    assert ends in (tmp_path / "table.html").read_text(encoding="utf-8")
    assert any(ends in cell.text for row in docx.Document(tmp_path / "table.docx").tables[0].rows for cell in row.cells)


@pytest.mark.filterwarnings("ignore::bayesjoint.ConvergenceWarning")
def test_a_posterior_has_no_stars_and_a_failure_shows():
    posterior = bj.JointBinary("y ~ x", PEOPLE).sample(tune=200, random_seed=1, progressbar=False)
    table = maketables.ETable([posterior, bj.JointBinary("d ~ untreated", PEOPLE).fit()]).df.droplevel(0)
    assert table.iloc[:, 0]["x"].split()[0] == f"{posterior.coefficients()['estimate'].iloc[1]:.3f}"
    assert table.loc["Converged"].tolist() == ["-", "no"]


def test_a_table_of_ratios_without_intercepts_keeps_the_groups_spread():
    fit = bj.Multilevel("y ~ x + (1 | site)", PEOPLE, family="bernoulli").fit()
    column = maketables.ETable([fit], coef_fmt="ratio:.3f", drop="Intercept").df.loc["coef"].iloc[:, 0]
    expected = {"x": fit.ratios()["estimate"].item(), "sd(intercept by site)": fit.group_sd()["estimate"].item()}
    assert column.astype(float).to_dict() == pytest.approx(expected, abs=5e-4)


def test_no_stars_depend_on_a_responses_units():
    def p_values(scale):
        fit = bj.Joint("q ~ x", PEOPLE.assign(q=scale * PEOPLE["q"]), families="gaussian").fit()
        return fit.__maketables_coef_table__["p"]

    assert list(p_values(1).index) == ["Intercept", "x", "sd(q)"]
    np.testing.assert_allclose(p_values(1), p_values(7), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::bayesjoint.BayesjointWarning")
def test_a_coefficient_at_a_limit_is_neither_a_ratio_nor_a_point():
    random = np.random.default_rng(0)
    counts = (1 + random.poisson(3, len(PEOPLE))) * ((PEOPLE["k"] == 1) | (random.random(len(PEOPLE)) < 0.7))
    fit = bj.Multilevel("y ~ x + (1 | site)", PEOPLE.assign(y=counts), family="poisson", zero_inflation="~ k").fit()
    assert np.isnan(fit.__maketables_coef_table__.loc["logit_zero(y), k (undetermined)", "ratio"])
    (axes,) = fit.plot_coefficients("logit_zero(y)", ratios=True).axes
    assert np.isnan(axes.lines[0].get_xdata()).all()
