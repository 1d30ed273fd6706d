"""The cells that are refused, and those that warn. Any other refusal or warning fails."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Cells:
    """Cells picked by regular expressions, with words that their message must have."""

    words: str
    #: Searched for in the report as its line writes it, or in ``fit()``, ``sample()`` or ``save()``.
    report: str = ""
    #: Searched for in "Class: the option's name" followed by its arguments. It must not have ``unless``.
    option: str = ""
    unless: str = "^$"
    #: Searched for in a setting such as "posterior, saved_and_loaded" or "fit, dask_table".
    setting: str = ""

    def include(self, study, setting, report):
        option = f"{study} {study.arguments} {study.fit_options}"
        found = re.search(self.report, report) and re.search(self.option, option) and re.search(self.setting, setting)
        return bool(found) and not re.search(self.unless, option)


SMOOTH = r"\b(s|te)\("
DESIGN = "'(robust|cluster|survey)':"
HOLDS_A_CORRELATION = r"(?<!prior_)(plot_)?sensitivity|independence_test\(\["
#: The reports that read the fitted rows, or refit them.
READS_ROWS = (
    r"^(idata|to_idata|cross_validate|compare|prior_sensitivity|posterior_peak|rank|naive|independence_test"
    r"|(plot_)?sensitivity\('d'|residuals|plot_residuals|plot_survival)|naive=True"
    r"|^(predict|plot_map)\((?!.*NEW)|^(ate|prevalence|average)\((?!.*NEW).*(draws=True|hazard)"
)

REFUSED = [
    # Any class
    Cells("needs the fitted rows in memory", READS_ROWS, setting="dask_table"),
    Cells("unknown column 'survey'", r"^(?!.*NEW).*'survey'", setting="saved_and_loaded"),
    Cells("no smooth terms to plot", "plot_smooths", unless=f"{SMOOTH}|MarkedProcess"),
    Cells("a transform that learns from the data", r"^fit", r"scale\(|poly\(", setting="dask_table"),
    # JointBinary
    Cells("unknown covariate of dependence", "dependence_curve|plot_dependence", unless="'dependence'"),
    Cells("a map needs polygons", "plot_map", unless="Polygon"),
    Cells("is not in the equation of 'y'", r"^(ate|sensitivity|plot_sensitivity)\('d'", "Joint", unless="y ~ d"),
    Cells("needs two or more equations", "'conditional'|'dependence'", "one equation"),
    Cells("no dependence to test", "independence_test", "one equation|'independent'"),
    Cells("unknown response 'd'", f"^{HOLDS_A_CORRELATION}", "one equation|rotated"),
    Cells("needs a constant dependence", "profile=True", "one equation|four equations|'dependence'|'independent'"),
    Cells("not available for a nested copula", "profile=True", "nested"),
    Cells("with an elliptical copula", HOLDS_A_CORRELATION, "Joint.*'copula': '(?!student_t)"),
    Cells("independence is not inside the range", r"independence_test\(\)", "student|clayton|gumbel|pair_"),
    Cells("needs the full likelihood", "^sample|simulate|predictive|posterior_peak|by='d'", "four equations"),
    Cells("needs the full likelihood", f"'joint'|'conditional'|independence|{HOLDS_A_CORRELATION}", "four equations"),
    Cells("has no AIC", "compare|cross_validate", "four equations"),
    Cells("needs the fitted rows in memory", "^fit", "four equations", setting="dask_table"),
    Cells("does not hold under a sampling design", "profile=True", DESIGN),
    # Joint
    Cells("given must set some of the responses", "given=", "beta alone"),
    Cells("no dependence to test", "independence_test", "beta alone"),
    Cells("categories have no quantiles", "'quantile'", "ordinal"),
    # Survival
    Cells("unknown equation 'censoring'", "'censoring'", unless="'censoring':"),
    Cells("the model has no groups", "group_(sd|correlations|effects)", "Survival", unless=r"\| site"),
    Cells("no effect of this model changes", "time_varying|constancy_test", unless="'time_varying'"),
    Cells("takes the two times as independent", r"^(dependence|(plot_)?sensitivity)\(", "Survival", unless="'copula'"),
    Cells("needs the fitted rows in memory", "^fit", r"Survival.*(\| site|'time_varying')", setting="dask_table"),
    # Multilevel
    Cells("levels that the fit did not see", r"'unseen'}\)"),
    Cells("The choices are 'fit', 'sample'", "prior_sensitivity", "'method'"),
    Cells("their fixed effects differ", "^compare", "Multilevel: Gaussian", unless="'reml': "),
    # MarkedProcess
    Cells("no terms to choose among", "plot_smooths", "MarkedProcess"),
    Cells("is singular with 30 subjects", "information='scores'", "two components|rectangle"),
    Cells("not a function of covariates", "smooth_effect", "MarkedProcess"),
]

WARNED = [
    # The suite's chains are short, and its fits have few draws.
    Cells("effective sample size", r"sample\(\)|save\(\)"),
    Cells("diverged", r"sample\(\)|save\(\)"),
    Cells("Pareto k", "idata"),
    Cells("No folds keep both ways", "cross_validate", "two-way"),
    Cells("takes the covariates as fixed", option=DESIGN, setting="dask_table"),
    Cells("ignore the sampling design", "to_idata", DESIGN),
    Cells("sandwich standard errors are too small", option=rf"(Multilevel|\| site).*{DESIGN}"),
    Cells("Dropped 4 of", setting="rows_with_missing_values"),
    Cells("this test is made with the Gaussian copula", "independence_test", "student_t"),
    Cells("at or before time 0", option="'time_scale': 'linear'"),
    Cells("sensitivity() over the values that are plausible", option="Survival.*'copula'"),
    Cells("visits cannot be repeated", "to_idata", "'upper'"),
    Cells("intervals far too wide", "information='scores'"),
]


def expected_refusal(study, setting, report):
    """Give the words of each refusal that the cell may meet. It must meet one, if there are any."""
    return [cells.words for cells in REFUSED if cells.include(study, setting, report)]


def is_expected_warning(study, setting, report, message):
    return any(cells.words in str(message) and cells.include(study, setting, report) for cells in WARNED)
