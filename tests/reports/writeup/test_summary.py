"""A summary's order, its digits, its width, and its record of what reproduces it."""

import re

import numpy as np
import pandas as pd
import pytest
from rich.cells import cell_len

import bayesjoint as bj
from bayesjoint.reports.writeup.digits import rows_of, to_precision
from tests.crossed.data import PEOPLE, with_outcome


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 0.0456, "0.123"),
        (0.123456, 0.0996, "0.12"),
        (251.405, 6.82, "251.4"),
        (123456.7, 2345.0, "123,500"),
        (2012.345678, 0.00012, "2,012.34568"),
        (3.14159e-9, 2.1e-11, "3.142e-09"),
        (3.14159e12, 2.1e10, "3.142e+12"),
        (0.123456, np.nan, "0.123"),
        (0.0, 0.0, "0.00"),
        (np.inf, 1.0, "inf"),
    ],
)
def test_digits_follow_the_standard_error(value, error, text):
    assert to_precision(value, error) == text


def test_rounding_moves_no_value_by_a_twentieth_of_its_error():
    rng = np.random.default_rng(0)
    errors = 10 ** rng.uniform(-12, 12, 2000)
    for value, error in zip(errors * rng.normal(size=2000) * 10 ** rng.uniform(-3, 6, 2000), errors, strict=True):
        assert abs(float(to_precision(value, error).replace(",", "")) - value) <= 0.0503 * error


def test_a_tiny_p_value_is_a_bound_and_a_ratios_lower_end_is_not_zero():
    row = {"estimate": 32.55, "se": 97.8, "lower": 0.09, "upper": 11770.26, "p_value": 6e-107, "ratio": "odds ratio"}
    heading, found = rows_of(pd.DataFrame([row], ["x"]))
    assert (heading.label, found.cells[2], found.cells[4]) == ("odds ratio", "0.090", "<0.001")


def test_the_effect_leads_then_the_doubts_the_estimates_and_the_record(tmp_path):
    with pytest.warns(bj.DataWarning, match="instrument") as caught:
        fit = bj.JointBinary(["d ~ x + v", "y ~ d + x + v"], PEOPLE, priors={"correlation": "lkj(8)"}).fit()
    assert caught[0].filename == __file__
    text = str(fit.summary())
    parts = [
        "direct effect of d on y",
        "  joint",
        "  naive",
        "WARNING",
        "instrument",
        "Coefficients",
        "lkj(8)",
        "Versions",
    ]
    assert sorted(parts, key=text.index) == parts
    assert f"bayesjoint {bj.__version__}" in text
    fit.save(tmp_path / "fit.nc")
    assert str(bj.load(tmp_path / "fit.nc").summary()) == text


def test_a_treatment_of_many_values_leads_with_its_slope():
    table = with_outcome(PEOPLE, "gaussian")
    fit = bj.Joint(["y ~ d + k + x", "m ~ y + q"], table, families=["gaussian", "bernoulli"]).fit()
    found = fit.summary().tables["effects"].loc["direct effect of y (slope) on m"]
    np.testing.assert_allclose(found, pd.concat(each.marginal_effects("m", "y") for each in (fit, fit.naive)))


def test_what_cannot_be_given_is_named_with_the_reason():
    table = PEOPLE.assign(y=PEOPLE["y"].where(PEOPLE["s"] == 1), x=PEOPLE["x"].where(PEOPLE["s"] == 1))
    summary = bj.JointBinary(["s ~ q", "y ~ x"], table, observed_if={"y": ["s"]}).fit().summary()
    assert "Left out the average of y: the average needs every row" in str(summary)
    assert "naive" not in str(summary)
    with pytest.warns(bj.ConvergenceWarning):
        separated = bj.JointBinary("d ~ untreated", PEOPLE).fit()
    assert "since the fit did not converge" in str(separated.summary())


def test_long_and_wide_labels_fit_the_terminal_and_are_not_cut():
    levels = {"a": "a", "b": "長い名前" * 30, "c": "word " * 40 + "end"}
    name = "n" * 130
    table = PEOPLE.assign(g=PEOPLE["g"].map(levels), **{name: PEOPLE["x"] * 1e-9})
    text = str(bj.JointBinary([f"d ~ {name} + g", "y ~ x"], table).fit().summary())
    assert max(map(cell_len, text.splitlines())) <= 100
    assert (text.count("長"), text.count("word")) == (30, 40)


def checksum(table):
    return bj.JointBinary("y ~ x + g + k", table).fit().summary().record["Checksum of the fitted rows"]


def test_the_checksum_follows_the_values_and_not_their_order_or_types():
    retyped = PEOPLE.astype({"g": "category", "k": bool, "y": float, "x": "Float64"})
    assert checksum(PEOPLE) == checksum(retyped.sample(frac=1, random_state=0).assign(z=0))
    changed = PEOPLE.assign(x=PEOPLE["x"] + 1e-12 * (PEOPLE.index == 5))
    swapped = PEOPLE.assign(k=np.roll(PEOPLE["k"], 1))
    assert len({checksum(table) for table in (PEOPLE, changed, swapped, PEOPLE.iloc[1:])}) == 4


@pytest.mark.filterwarnings("ignore::bayesjoint.ConvergenceWarning")
def test_the_seed_of_an_unseeded_run_repeats_it(tmp_path):
    model = bj.JointBinary("y ~ x", PEOPLE)
    model.sample(50, tune=50, chains=1, progressbar=False).save(tmp_path / "first.nc")
    first = bj.load(tmp_path / "first.nc")
    seed = int(re.search(r"Seed: (\d+)", str(first.summary()))[1])
    again = model.sample(50, tune=50, chains=1, random_seed=seed, progressbar=False)
    pd.testing.assert_frame_equal(first.coefficients(), again.coefficients())


@pytest.mark.parametrize(
    ("term", "expected"),
    [("g", ["g = a"]), ("relevel(g, 'b')", ["relevel(g, 'b') = b"]), ("0 + g", []), ("C(g, Sum)", []), ("x", [])],
)
def test_a_summary_names_the_reference_level(term, expected):
    assert re.findall("reference levels: (.*)", str(bj.JointBinary(f"y ~ {term}", PEOPLE).fit().summary())) == expected


def test_rs_way_of_naming_times_and_events_gets_ours():
    with pytest.raises(bj.InputError, match="event='died'"):
        bj.Survival("Surv(time, died) ~ x", PEOPLE)
    assert "time for the time, died for the event" in str(bj.Survival("time ~ x", PEOPLE, event="died").fit().summary())
