"""The density that NUTS samples, against the PyMC model's."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayesjoint as bj
from bayesjoint.bayes.sampling import posterior_density
from tests.support import assert_density_is_pymcs, differences, load

QUICK = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize(
    ("groups", "priors"),
    [
        ("(1 + urban + age | district)", {"correlation": "lkj(3)"}),
        ("(age || district) + homdiag(urban | livch)", {"district: sd(age)": "exponential(9)"}),
        ("(1 + age | district) + (1 | livch)", {"sd": "half_cauchy(1)"}),
    ],
)
def test_group_effects_have_the_pymc_models_density(groups, priors):
    women = load("contraception").head(500)
    assert_density_is_pymcs(bj.Multilevel(f"use ~ s(age, k=4) + {groups}", women, family="bernoulli", priors=priors))


def test_nested_effects_are_standard_normal_at_the_mode():
    formula = "TICKS ~ C(YEAR) + (1 | BROOD) + (1 + HEIGHT | LOCATION)"
    specification = bj.Multilevel(formula, load("grouseticks"), family="poisson")._specification.as_sampled(None)
    density = posterior_density(specification, specification.posterior_mode())
    count = specification.marginal().size

    def gradient(effects):
        return density(np.r_[np.zeros(len(density) - count), effects])[1][-count:]

    np.testing.assert_allclose(gradient(np.zeros(count)), 0, atol=1e-6)
    np.testing.assert_allclose(-differences(gradient, np.zeros(count)), np.eye(count), atol=1e-6)


@pytest.mark.parametrize("smoothing", [None, "reml"])
def test_a_spline_baseline_has_the_pymc_models_density(smoothing):
    terms = "z1 + z3 + s(z2, k=6)"
    options = {"event": "event", "censoring": terms, "shared": ["z1"], "baseline": "spline(6)"}
    assert_density_is_pymcs(bj.Survival(f"time ~ {terms}", load("censored").head(300), **options), smoothing)


def test_one_variable_can_mix_families_of_priors(births):
    priors = {"age": "normal(1, 2)", "smoker": "cauchy(-1, 3)", "gained": "normal(5, 1)", "nonwhite": "flat"}
    model = bj.JointBinary("preterm ~ age + smoker + gained + nonwhite", births.head(300), priors=priors)
    assert_density_is_pymcs(model)
    assert np.isfinite(model.to_pymc().compile_logp(**QUICK)(model.to_pymc().initial_point()))
    slopes = model.rebuilt(priors=priors | {"nonwhite": "student_t(3, 0, 1)"}).to_pymc()["preterm_slopes"]
    expected = [stats.norm(1, 2), stats.cauchy(-1, 3), stats.norm(5, 1), stats.t(3)]
    for draws, prior in zip(pm.draw(slopes, 1000, random_seed=0, **QUICK).T, expected, strict=True):
        assert stats.kstest(draws, prior.cdf).pvalue > 0.001
    with pytest.raises(NotImplementedError):
        pm.draw(model.to_pymc()["preterm_slopes"], **QUICK)
