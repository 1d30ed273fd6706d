"""The reports of each model class. A line is a call as a user would write it, on a result named ``ask``.

Every call that takes a ``level`` gets one that is not the default. A line is crossed with each option, each equivalent
input, fits and posteriors, and is held to the method of the same name in the class's oracle.
"""

import warnings

import maketables
import numpy as np
import pandas as pd

import bayesjoint as bj
from tests.crossed.calls import MANY, NEW, ask, call


def compare(result, study, **options):
    """Set the fit against that of a model which lacks a covariate."""
    smaller = study.with_formulas([formula.replace(" + k", "") for formula in study.formulas])
    if varying := study.arguments.get("time_varying"):
        smaller = smaller.having(time_varying=[name for name in varying if name != "k"])
    return bj.compare({"full": result, "smaller": smaller.without_prior("k").fit()}, **options).sort_index()


def cross_validate(result, study, **options):
    return bj.compare([result], **options)


def prior_sensitivity(result, study, priors):
    def quantity(refit):
        return refit.coefficients().xs("k", level="term")

    return bj.prior_sensitivity(result.model, priors, quantity, **study.fit_options).table


def rank(result, study, links, **options):
    return result.model.rank(links, smoothing=study.fit_options.get("smoothing"), **options).sort_index()


def posterior_peak(result, study):
    """Give the log-likelihood where the posterior peaks: a check of the default priors that needs no long chains."""
    return result.model._specification.as_sampled(None).posterior_mode().loglik


def smooth_effect(result, study, data=None, *, level):
    """Tabulate every smooth."""
    terms = [key for key in result.smooths().index if not key[1].startswith(("baseline", "varying"))]
    tables = {key: result.smooth_effect(*key, data, level=level).reset_index(drop=True) for key in terms}
    return pd.concat(tables) if tables else np.empty(0)


def ratios(result, study, *, level):
    """Give them, or no rows if they are refused. The oracle says which should be."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The effect of .* changes with time")
        try:
            return result.ratios(level=level).drop(columns="ratio")
        except bj.InputError:
            return result.coefficients().head(0)


def save_report(result, study):
    """Give the page as a list of one. Its figures have lines of their own."""
    return [result._report(result.summary(), plots=False).page().decode()]


def regression_table(result, study):
    assert len(maketables.ETable([result]).df.loc["coef"]) == len(result.__maketables_coef_table__)
    return result.__maketables_coef_table__[["b", "p"]]


EVERY_RESULT = [
    ask.summary().changed_by("calendar_years"),
    ask.coefficients().changed_by("calendar_years"),
    call(ratios).only("fit").changed_by("calendar_years"),
    call(save_report).costly(),
    call(regression_table).only("fit").changed_by("calendar_years").costly(),
    ask.smooths(),
    ask.to_idata(log_likelihood=True, predictive=True, random_seed=1).with_own_draws(),
    ask.problems().only("fit"),
    ask.converged().only("fit"),
    ask.loglik().only("fit"),
    ask.edf().only("fit"),
    ask.aic().only("fit"),
    ask.bic().only("fit"),
    ask.n_obs().only("fit").changed_by("weights_for_repeats"),
    ask.smoothing_parameters().only("fit"),
    ask.divergences().only("posterior"),
    ask.diagnostics().only("posterior"),
    call(cross_validate, folds=2, random_seed=1).only("fit").changed_by("shuffled_rows"),
]

EVERY_REGRESSION = [
    *EVERY_RESULT,
    call(smooth_effect),
    call(smooth_effect, data=NEW),
    ask.plot_smooths().costly(),
    ask.plot_coefficients(None, "k").costly(),
    ask.plot_predictions("x", "k", values={"k": [1, 0]}).costly(),
    call(compare, folds=None).only("fit").costly(),
    call(prior_sensitivity, {"sceptical": {"k": "normal(0, 0.1)"}}).only("fit").costly(),
    call(posterior_peak).only("fit"),
    ask.simulate(MANY, random_seed=1),
]

BINARY = [
    *EVERY_REGRESSION,
    ask.idata().only("fit").costly(),
    ask.predict(),
    ask.predict(NEW, "link", interval=True),
    ask.predict(NEW, "marginal", interval=True),
    ask.predict(NEW, "joint", interval=True),
    ask.predict(NEW, "conditional"),
    ask.predict(NEW, "conditional", given={"y": 1}),
    ask.predict(NEW, "dependence", interval=True),
    ask.dependence(),
    ask.dependence(profile=True).only("fit").costly(),
    ask.dependence_curve("k", [1, 0]),
    ask.plot_dependence("k"),
    ask.plot_map("region", "joint"),
    ask.plot_map("region", data=NEW),
    ask.ate("d", "y"),
    ask.ate("d", "y", treated=True, weights="survey"),
    ask.ate("d", "y", effect="total", data=NEW, weights="survey", by="k", draws=True),
    ask.ate("d", "y", naive=True).only("fit").costly(),
    ask.ate("k", "y", effect="total", by="k"),
    ask.ate("k", "y", by="d"),
    ask.prevalence("y"),
    ask.prevalence("y", by="d"),
    ask.prevalence("y", data=NEW, weights="survey", draws=True),
    ask.prevalence("y", naive=True, by="k").only("fit").costly(),
    ask.marginal_effects("y"),
    ask.marginal_effects("y", ["x", "k"], data=NEW, weights="survey", by="k"),
    ask.naive().only("fit"),
    ask.independence_test().only("fit"),
    ask.independence_test(["d", "y"]).only("fit").costly(),
    ask.sensitivity("d", "y", [0.0], pair=["y", "d"], data=NEW).only("fit").costly(),
    ask.plot_sensitivity("d", "y", [0.3]).only("fit").costly(),
]

JOINT = [
    *EVERY_REGRESSION,
    ask.idata().only("fit").costly(),
    ask.predict(NEW, "mean", interval=True),
    ask.predict(NEW, "link", interval=True).changed_by("calendar_years"),  # An ordinal one has no intercept.
    ask.predict(NEW, "mean", given={"d": 1}),
    ask.predict(NEW, "quantile", at=0.7, given={"d": 0}),
    ask.predict(NEW, "probability", at={"y": 1}),
    ask.dependence(),
    ask.dispersion(),
    ask.ate("d", "y", weights="survey"),
    ask.ate("d", "y", treated=True, data=NEW),
    ask.ate("k", "y", values=(1, 0), effect="total", data=NEW, draws=True),
    ask.average("y", data=NEW, weights="survey", by="k", draws=True),
    ask.average("y", naive=True).only("fit").costly(),
    ask.marginal_effects("y", ["x", "k"], data=NEW, by="k"),
    ask.residuals(random_seed=1).changed_by("shuffled_rows", "weights_for_repeats"),
    ask.plot_residuals(random_seed=1).changed_by("shuffled_rows", "weights_for_repeats").costly(),
    ask.independence_test().only("fit"),
]

GROUPS = [
    ask.group_sd().changed_by("calendar_years"),
    ask.group_sd(draws=True).changed_by("calendar_years"),
    ask.group_correlations().changed_by("calendar_years"),
    ask.group_correlations(draws=True).changed_by("calendar_years"),
    ask.group_effects().changed_by("calendar_years"),
    ask.group_effects("site").changed_by("calendar_years"),
    ask.plot_group_effects("site").changed_by("calendar_years").costly(),
    ask.boundary().only("fit"),
]

SURVIVAL = [
    *EVERY_REGRESSION,
    ask.idata().only("fit").costly().with_own_draws(),
    ask.predict(),
    ask.predict(NEW, "link", interval=True),
    ask.predict(NEW, "survival", times=[0, 0.5, 2], interval=True),
    ask.predict(NEW, "hazard", times=[0.5, 2]),
    ask.predict(NEW, "cumulative_hazard", times=[0.5, 2], equation="censoring"),
    ask.predict(NEW, "median", interval=True),
    ask.predict(NEW, "restricted_mean", times=[1, 3]),
    ask.average(times=[0.5, 2], by="k"),
    ask.average("hazard", times=[1], at={"k": [0, 1]}, weights="survey"),
    ask.average("cumulative_hazard", times=[1], equation="censoring"),
    ask.average("restricted_mean", times=[3], data=NEW, weights="survey", draws=True),
    ask.predict(NEW, "survival", times=[0.2, 2], survived_to=0.5, groups="conditional", interval=True).with_own_draws(),
    ask.predict(NEW, "median", survived_to=0.5, groups="zero"),
    ask.ate("k", times=[0.5, 2], weights="survey", by="g"),
    ask.ate("k", kind="restricted_mean", times=[2], values=(1, 0), data=NEW, draws=True),
    ask.time_varying(times=[0.5, 2]).changed_by("calendar_years"),
    ask.plot_time_varying().changed_by("calendar_years").costly(),
    ask.constancy_test().only("fit"),
    ask.dependence(),
    ask.sensitivity("k", [0.1, 0.5], values=(0, 1), times=[1]).only("fit"),
    ask.plot_sensitivity(None, [0.2, 0.4]).only("fit").costly(),
    *GROUPS,
    ask.residuals(),
    ask.residuals("censoring"),
    ask.plot_residuals().costly(),
    ask.plot_survival("k"),
    ask.plot_survival(equation="censoring").costly(),
    call(rank, ["po"], folds=None).only("fit").costly(),
]

MULTILEVEL = [
    *EVERY_REGRESSION,
    ask.idata().only("fit").costly().with_own_draws(),
    ask.predict(),
    ask.predict(NEW, "link", interval=True).with_own_draws(),
    ask.predict(NEW, groups="zero", interval=True),
    ask.predict(NEW, groups="averaged", interval=True),
    ask.predict(NEW.having(site="unseen"), new_groups="averaged"),
    ask.predict(NEW.having(site="unseen", ward="unseen")),
    *GROUPS,
    ask.icc(),
    ask.icc(draws=True),
    ask.dispersion(),
    ask.marginal_effects(None, "x"),
    ask.marginal_effects(None, ["x", "k"], data=NEW, weights="survey", by="k"),
    ask.residuals(random_seed=1).changed_by("shuffled_rows", "weights_for_repeats"),
    ask.plot_residuals(random_seed=1).changed_by("shuffled_rows", "weights_for_repeats").costly(),
    ask.trace().only("fit").changed_by("calendar_years"),
]

MARKED = [
    *EVERY_RESULT,
    ask.idata().only("fit").costly(),
    ask.cross_correlations(),
    ask.cross_correlations(information="scores").only("fit"),
    ask.cross_correlations(draws=True).only("posterior"),
    ask.cross_covariances(),
    ask.score_covariance(),
    ask.noise_sd(),
    ask.curves(interval=True),
    ask.curves(NEW),
    ask.scores().only("fit"),
    ask.scores(NEW, interval=True).only("fit"),
    ask.predict(NEW, points=NEW, interval=True).only("fit"),
    ask.simulate(2000, random_seed=1).changed_by("shuffled_rows"),  # Thinning follows the last digits.
    ask.plot_components(),
    ask.plot_coefficients("value", "sd(noise)").costly(),
    ask.plot_predictions("time", None, values={}).costly(),
    ask.plot_smooths(["value"]),
    ask.plot_scores().costly(),
    ask.plot_trajectories([3]).only("fit").costly(),
    ask.plot_residuals().costly(),
    ask.smooth_effect("value", "mean", NEW),
    ask.boundary().only("fit"),
    ask.bootstrap(3, random_seed=1).only("fit"),
]

REPORTS = {
    bj.Joint: JOINT,
    bj.JointBinary: BINARY,
    bj.Survival: SURVIVAL,
    bj.Multilevel: MULTILEVEL,
    bj.MarkedProcess: MARKED,
}

#: Public members and their arguments that have no line, with the reason.
NOT_CROSSED = {
    "save": "every cell is repeated after saving and loading",
    "to_pymc": "it compiles a graph; tests/bayes holds it to the density that is sampled",
    "to_idata(prior=)": "the same",
    "to_idata(response=)": "a view of the groups that are crossed; see tests/bayes",
    "pareto_k": "idata computes it, and it is too noisy in so few draws to compare",
    "bootstrap(executor=)": "it changes only where the refits run; see tests/test_dask.py",
    "smooth_effect(equation=)": "its line takes each in turn",
    "smooth_effect(term=)": "the same",
    "plot_smooths(terms=)": "it only picks panels",
    "plot_predictions(quantity=)": "the same",
    "plot_coefficients(ratios=)": "it draws the table of ratios(); see tests/reports",
    "save_report(path=)": "its line keeps the page in memory",
}
