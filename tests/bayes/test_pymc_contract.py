"""Second derivatives, checked responses and odd sampler options."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayesjoint as bj
from bayesjoint.bayes.ops import row_log_likelihood
from tests.reports.test_export import VIEWS, marked
from tests.support import differences

QUICK = {"mode": "FAST_COMPILE"}


@pytest.mark.parametrize("response", ["preterm", "t", "incidence"])
@pytest.mark.parametrize("jacobian", [True, False], ids=["fused", "ordinary"])
def test_the_hessian_is_the_derivative_of_the_gradient(response, jacobian):
    model = VIEWS[response]().to_pymc()
    start = pm.blocking.DictToArrayBijection.map(model.initial_point())
    step, direction = 0.03 * np.random.default_rng(0).normal(size=(2, len(start.data)))
    point = start.data + step

    def compiled(output):
        return pm.blocking.DictToArrayBijection.mapf(model.compile_fn(output, **QUICK))

    gradient = compiled(model.dlogp(jacobian=jacobian))
    product = compiled(pm.pytensorf.gradient(model.dlogp(jacobian=jacobian) @ direction, model.value_vars))
    expected = direction @ differences(lambda x: gradient(start._replace(data=x)), point, 1e-6)
    np.testing.assert_allclose(product(start._replace(data=point)), expected, atol=1e-5)


def test_a_kernel_without_second_derivatives_has_them_in_a_graph():
    fit, shared = marked().fit(), pt.vector()
    process = fit.model._specification.loglik
    point = fit._fitted.estimate.coefficients
    direction = np.random.default_rng(0).normal(size=len(point))
    predictors = pt.outer(shared, pt.ones(len(process.weights)))
    gradient = pt.grad(row_log_likelihood(process.likelihood, predictors, process.response).sum(), shared)
    above, below = (gradient.eval({shared: point + step * direction}, **QUICK) for step in (1e-6, -1e-6))
    product = pt.grad(gradient @ direction, shared).eval({shared: point}, **QUICK)
    np.testing.assert_allclose(product, (above - below) / 2e-6, rtol=1e-4, atol=1e-3)


def pair(observed):
    return bj.MultivariateBinary("y", [np.zeros(2), np.zeros(2)], np.eye(2), observed=observed)


@pytest.mark.parametrize("wrap", [np.array, pt.as_tensor, lambda values: pm.Data("seen", values)])
@pytest.mark.parametrize("values", [[[1, 2], [1, 1]], [[0.5, 1], [1, 1]], [[1, -2], [0, 1]], [[1], [0]]])
def test_bad_responses_are_refused_in_any_container(wrap, values):
    with pm.Model(), pytest.raises(bj.InputError, match="observed must"):
        pair(wrap(np.array(values)))


@pytest.mark.parametrize("wrong", [2, -2, 0.5])
def test_a_container_refilled_with_bad_responses_has_no_probability(wrong):
    with pm.Model() as graph:
        pair(pm.Data("seen", np.array([[1, 0], [1, -1]], type(wrong))))
        logp = graph.compile_logp(**QUICK)
        assert logp({}) == pytest.approx(3 * np.log(0.5))
        pm.set_data({"seen": np.array([[1, 0], [1, wrong]])})
    assert logp({}) == -np.inf


@pytest.mark.filterwarnings("ignore::bayesjoint.ConvergenceWarning")
def test_long_seeds_numpy_options_and_one_warm_up_step_give_draws(births):
    model = bj.JointBinary("preterm ~ smoker + age", births.head(200))

    def slopes(seed, tune=20):
        options = {"chains": np.int8(1), "target_accept": np.float32(0.9), "progressbar": False}
        return model.sample(np.int8(120), tune=tune, random_seed=seed, **options).coefficients()

    assert slopes(2**100).equals(slopes(2**100))
    assert not slopes(2**100).equals(slopes(2**101))
    assert slopes(np.uint8(7)).equals(slopes(7))
    with pytest.warns(bj.ConvergenceWarning):
        assert model.sample(1, tune=20, chains=1, progressbar=False).idata["posterior"].sizes["draw"] == 1
    np.testing.assert_allclose(slopes(1, tune=1)["se"], model.fit().coefficients()["se"], rtol=0.5)


def test_a_bad_seed_is_explained():
    process = marked().fit()
    for draw in (VIEWS["t"]().fit().simulate, process.simulate, process.bootstrap, process.model.sample):
        for seed in (-1, 1.5, "one"):
            with pytest.raises(bj.InputError, match="random_seed must be a whole number"):
                draw(random_seed=seed)
