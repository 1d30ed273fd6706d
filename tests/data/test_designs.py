"""Bad and doubtful sampling designs."""

import numpy as np
import pytest

import bayesjoint as bj
from tests.estimation.test_sandwich import SURVEY, households

TABLE = households()
FIRST = TABLE.index == 0


@pytest.mark.parametrize(
    ("changes", "design", "words"),
    [
        (
            {"stratum": TABLE["stratum"].mask(TABLE["psu"] == 7, 99)},
            {"survey": SURVEY},
            "stratum '99'.*one cluster.*Merge",
        ),
        ({"psu": TABLE["psu"].mask(FIRST)}, {"survey": SURVEY}, "'psu' has missing values"),
        ({"psu": TABLE["psu"].mask(FIRST)}, {"cluster": "psu"}, "'psu' has missing values"),
        ({"w": TABLE["w"].mask(FIRST)}, {"survey": SURVEY}, "'w' has missing values"),
        ({"w": TABLE["w"].mask(FIRST, -1)}, {"survey": SURVEY}, "negative"),
        ({"population": 0.1}, {"survey": SURVEY | {"fpc": "population"}}, "below its sample.*not a sampling fraction"),
        ({}, {"survey": SURVEY | {"fpc": "w"}}, "several values"),
        ({"population": 10}, {"survey": SURVEY | {"fpc": "population"}}, "a census has no sampling error"),
        ({"none": 0}, {"survey": {"subset": "none"}}, "the subset has none"),
        ({"one": 1}, {"cluster": "one"}, "two or more clusters"),
        ({}, {"robust": True, "cluster": "psu"}, "exclude each other"),
        ({}, {"cluster": "psu", "survey": SURVEY}, "exclude each other"),
        ({}, {"weights": "w", "survey": SURVEY}, "exclude each other"),
        ({}, {"robust": "psu"}, "use cluster="),
        ({}, {"cluster": ["psu", "year", "stratum"]}, "two different"),
        ({}, {"survey": {"weight": "w"}}, "'weights'"),
        ({}, {"survey": {"cluster": ["psu", "year"]}}, "name the first"),
        ({}, {"survey": {"strata": "region"}}, "unknown column 'region'"),
    ],
)
def test_a_bad_design_is_refused(changes, design, words):
    with pytest.raises(bj.InputError, match=words):
        bj.JointBinary("y ~ x", TABLE.assign(**changes), **design)


@pytest.mark.parametrize(
    ("groups", "design", "words"),
    [
        ("(1 | psu)", {"cluster": "year"}, "must hold whole groups"),
        ("(1 | psu)", {"survey": {"weights": "w"}}, "a whole group's likelihood"),
        ("(1 | psu) + (1 | year)", {"robust": True}, "crossed"),
    ],
)
def test_a_design_that_splits_groups_is_refused(groups, design, words):
    with pytest.raises(bj.InputError, match=words):
        bj.Multilevel(f"y ~ x + {groups}", TABLE, family="bernoulli", **design)


@pytest.mark.parametrize("weights", [TABLE["w"], (100 * TABLE["w"]).round()])
def test_frequencies_that_look_like_survey_weights_warn(weights):
    with pytest.warns(bj.DataWarning, match=r"look like survey weights.*survey=\{'weights': 'w'\}"):
        bj.JointBinary("y ~ x", TABLE.assign(w=weights), weights="w")


def test_a_two_way_covariance_that_is_not_positive_definite_warns():
    with pytest.warns(bj.DataWarning, match="only 2 clusters of 'half'"):
        model = bj.JointBinary(
            "y ~ x + z + d + time", TABLE.assign(half=TABLE.index % 2, third=TABLE.index % 3), cluster=["third", "half"]
        )
    with pytest.warns(bj.DataWarning, match="not positive definite"):
        assert np.isfinite(model.fit().predict(interval=True)).all(axis=None)


def test_a_unit_taken_with_certainty_adds_no_variance():
    alone = TABLE["psu"] == 7
    table = TABLE.assign(stratum=TABLE["stratum"].mask(alone, 99), population=TABLE["population"].mask(alone, 1))
    fit = bj.JointBinary("y ~ x", table, survey=SURVEY | {"fpc": "population"}).fit()
    assert "60 clusters in 7 strata, weighted by w, finite population; 53 degrees" in str(fit.summary())


@pytest.mark.parametrize("design", [{"cluster": "psu"}, {"cluster": ["year", "psu"]}, {"survey": SURVEY}])
def test_effects_within_single_clusters_have_no_variance_and_say_so(design):
    """Left alone, a random effect of the clusters is never shrunk, and is always significant."""
    with pytest.raises(bj.InputError, match="60 of the 60 levels of 'psu' lie within one cluster"):
        bj.JointBinary("y ~ x + s(psu, bs='re')", TABLE, **design)
    with pytest.warns(bj.DataWarning, match="'pilot' is '1' within one cluster only"):
        bj.Survival("time ~ pilot", TABLE.assign(pilot=1 * (TABLE["psu"] == 3)), event="died", **design)
    bj.JointBinary("y ~ x + s(stratum, bs='re')", TABLE, **design)


def test_so_do_those_within_a_multilevel_models_groups():
    with pytest.raises(bj.InputError, match="lie within one cluster"):
        bj.Multilevel(
            "y ~ s(class_, bs='re') + (1 | psu)", TABLE.assign(class_=TABLE.index // 5), family="bernoulli", robust=True
        )


def test_fits_are_compared_in_any_order_of_rows_but_only_on_the_same_units():
    shuffled = TABLE.sample(frac=1, random_state=0)
    table = bj.compare([bj.JointBinary("y ~ x", rows, survey=SURVEY).fit() for rows in (TABLE, shuffled)], folds=2)
    assert np.ptp(table["cv_loglik"]) < 1e-6
    grouped = bj.Multilevel("y ~ x + (1 | psu)", TABLE, family="bernoulli", robust=True).fit()
    with pytest.raises(bj.InputError, match="different independent units"):
        bj.compare([bj.JointBinary("y ~ x", TABLE, robust=True).fit(), grouped])
