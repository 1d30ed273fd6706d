"""The oracles of the reports that several model classes have."""

import html
import re
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesjoint as bj
from tests.crossed.calls import LEVEL
from tests.crossed.readings import drawn, estimates
from tests.crossed.tolerances import EQUIVALENT, SAME, assert_close

INVERSE_LINKS = {
    "probit": special.ndtr,
    "logit": special.expit,
    "cloglog": lambda predictor: -np.expm1(-np.exp(predictor)),
    "log": np.exp,
}


@cache
def uniforms(dimensions, log2_count):
    """Give evenly spread random points, whose averages err far less than those of independent ones."""
    return stats.qmc.Sobol(dimensions, seed=1).random_base2(log2_count).T


def assert_draws(figure, table):
    """Assert that each of a table's estimates, and the ends of any intervals, are in a figure."""
    heights = np.concatenate(list(drawn(figure).values()))
    values = table.filter(regex="estimate|lower|upper") if "estimate" in str(table.columns) else table
    for value in np.ravel(values):
        assert np.isclose(heights, value, equal_nan=True).any(), f"the figure lacks the value {value:.6g}"


def assert_means(draws, people, expected, name):
    """Assert that each person's mean draw is within 4.5 standard errors of its expectation."""
    groups = pd.Series(np.asarray(draws, dtype=float)).groupby(np.asarray(people))
    errors = np.sqrt((groups.var() + 1 / groups.size()) / groups.size())
    gaps = (groups.mean() - expected) / errors
    assert (gaps.abs() < 4.5).all(), f"the mean of {name} is {gaps.abs().max():.1f} standard errors off"


def left_to_equivalents(self, found, *arguments, **keywords):
    """Stand for the oracle of a report that only the equivalent inputs can check."""


class Oracle:
    def __init__(self, result, study):
        self.result, self.study, self.arguments, self.table = result, study, study.arguments, study.table

    smooths = smoothing_parameters = posterior_peak = diagnostics = divergences = boundary = left_to_equivalents

    def frequencies(self, rows):
        if name := self.study.survey_weights:
            return rows[name].to_numpy() / self.table[name].mean()
        name = self.arguments.get("weights")
        return rows[name].to_numpy(float) if name else np.ones(len(rows))

    @property
    def sample_size(self):
        return self.frequencies(self.table).sum()

    def summary(self, found):
        for name, table in found.tables.items():
            if name in ("effects", "averages"):
                self._assert_effects(table)
            elif name == "average_survival":
                pd.testing.assert_frame_equal(table, self.result.average(times=table.index, level=LEVEL))
            else:
                own = getattr(self.result, name)(**{} if name in ("smooths", "constancy_test") else {"level": LEVEL})
                pd.testing.assert_frame_equal(table, own)
        assert found.findings

    def _assert_effects(self, table):
        """Read each label as the call that it stands for."""
        for key, row in table.iterrows():
            quantity, model = key if isinstance(key, tuple) else (key, "joint")
            result = self.result.naive if model == "naive" else self.result
            name, _, category = quantity.partition(" = ")
            effect = re.fullmatch(r"direct effect of (\w+) on (\w+)", name)
            own = result.ate(*effect.groups(), level=LEVEL) if effect else result.average(name.split()[-1], level=LEVEL)
            assert_close(row, own.loc[float(category)] if category else own, SAME)

    def has_ratio(self, equation):
        """Tell from the arguments whether an equation's coefficients are log ratios."""
        given = self.arguments
        if equation in ("event", "censoring"):
            return given.get("link" if equation == "event" else "censoring_link") != "probit"
        if "family" in given:
            is_plain = given["family"] == "gaussian" or given.get("link") == "probit"
            is_plain |= given.get("link") == "cloglog" and given["family"] in ("ordinal", "beta")
            return equation.startswith("logit_zero") or (not is_plain and not equation.startswith("log_"))
        responses = [formula.split()[0] for formula in self.study.formulas] if "formulas" in given else []
        if equation not in responses:
            return False
        family, link = (
            each.get(equation)
            if isinstance(each, dict)
            else np.broadcast_to(each, len(responses))[responses.index(equation)]
            for each in (given.get("families", "bernoulli"), given.get("links"))
        )
        if family in ("bernoulli", "ordinal", "beta"):
            link = link or ("logit" if family == "beta" else "probit")
            return link == "logit" or (link, family) == ("cloglog", "bernoulli")
        return family != "gaussian"

    def ratios(self, found):
        table = self.result.coefficients(level=LEVEL)
        unlike = [*self.arguments.get("time_varying", ()), *filter(None, [self.arguments.get("strata")])]
        no_ratio = re.compile(r"Intercept|\||log\((time|lower|rounded|joined\w*)\)")
        changes = re.compile(rf"(C\()?({'|'.join(unlike) or '-'})\)?(\[.*)?")
        is_ratio = [
            self.has_ratio(name)
            and not no_ratio.search(term)
            and not (changes.fullmatch(term) and (name == "event" or "C(" in term))
            for name, term in table.index
        ]
        expected = table.loc[is_ratio, ["estimate", "lower", "upper"]]
        assert list(found.index) == list(expected.index)
        assert_close(found[["estimate", "lower", "upper"]], np.exp(expected), SAME)

    def save_report(self, found):
        (page,) = found
        assert "Left out" not in page
        assert not re.search(r"\b(nan|None)\b", page)
        assert page.count("<li>") == len(
            set(re.findall(r"\(([^()]* \d{4}[ab]?)\)", page.split("Methods</h3>")[1].split("</p>")[0]))
        )
        # The page's own call gives the fit again.
        names = {"bj": bj, "data": self.table, "neighbors": self.arguments.get("neighbors")}
        exec(html.unescape(re.search(r"In Python</h3>\s*<pre>(.*?)</pre>", page, re.DOTALL)[1]), names)
        assert_close(estimates(names["result"].coefficients()), estimates(self.result.coefficients()), SAME)

    def regression_table(self, found):
        table = self.result.coefficients()
        assert found.index.is_unique
        is_alone = table.groupby(level="equation")["estimate"].transform("size") == 1
        is_dispersion = table.index.get_level_values("equation").str.match(r"log\w+\(")
        # A constant dispersion has its row on its own scale alone.
        expected = table["estimate"][~(is_alone & is_dispersion)]
        assert_close(found["b"].iloc[: len(expected)], expected, SAME)

    def plot_coefficients(self, found, equation, terms):
        table = self.result.coefficients(level=LEVEL).xs(terms, level="term")
        assert_close([axes.lines[0].get_xdata()[0] for axes in found.axes], table["estimate"], SAME)
        ends = [axes.collections[0].get_segments()[0][:, 0] for axes in found.axes]
        assert_close(ends, table[["lower", "upper"]], SAME)

    def problems(self, found):
        assert found == []

    def converged(self, found):
        assert found

    def n_obs(self, found):
        assert found == len(self.table)

    def edf(self, found):
        assert self.study.has_design or found >= self.result.smooths()["edf"].groupby("term").max().sum()

    def aic(self, found):
        assert_close(found, 2 * self.result.edf - 2 * self.result.loglik, SAME)

    def bic(self, found):
        assert_close(found, np.log(self.sample_size) * self.result.edf - 2 * self.result.loglik, SAME)

    def idata(self, found):
        if self.study.has_design:  # ArviZ would take the rows as independent.
            assert "log_likelihood" not in found.children
        else:
            self._assert_units(found)

    def _assert_units(self, found):
        (pointwise,) = found["log_likelihood"].to_dataset().values()
        units = len(self.table) if self.study.has_design else self.sample_size
        assert pointwise.shape[-1] == units, "ArviZ must get a unit for each repeat of a row"

    def to_idata(self, found, **options):
        """The data come from about the fitted model, so a repeat of the study must have about their totals."""
        self._assert_units(found)
        for name, observed in found["observed_data"].to_dataset().items():
            totals = found["posterior_predictive"][name].sum(observed.dims)
            gap = float((observed.sum() - totals.mean()) / totals.std())
            assert abs(gap) < 2, f"the total of {name} is {gap:.1f} standard deviations from that of the draws"

    def _told_by_the_other_half(self):
        """Each fold is scored given the other, so what the halves tell of their groups' effects is counted twice."""
        specification, point = self.result._fitted.specification, self.result._fitted.estimate.coefficients
        if self.study.has_design or specification.marginal() is None:
            return 0
        weights = specification.loglik.weights
        half = np.random.default_rng(0).binomial(weights.astype(int), 0.5)
        whole, *parts = (specification.reweighted(1.0 * w).integral(point)[0] for w in (weights, half, weights - half))
        return whole - sum(parts)

    def cross_validate(self, found, **options):
        assert_close(found[["loglik", "aic", "bic"]], [self.result.loglik, self.result.aic, self.result.bic], SAME)
        # Fitting half of the rows costs about 1.5 for each parameter. A forgotten weight costs hundreds.
        optimism = self.result.loglik + self._told_by_the_other_half() - found["cv_loglik"].item()
        assert -10 < optimism < 10 + 6 * self.result.edf, f"cv_loglik is {optimism:.1f} below loglik"


class RegressionOracle(Oracle):
    def predictor(self, equation, rows):
        """Give the sum of an equation's terms, without a baseline or the effects of groups."""
        raise NotImplementedError

    def right_side(self, equation):
        """Give an equation's formula, or None if it is not of a response."""
        raise NotImplementedError

    def links(self, rows, **options):
        return self.result.predict(rows, "link", **options)

    def assert_links_stand_alone(self, found, rows):
        """Predict the rows along with others, which would show a transform that learns from the rows at hand."""
        together = self.links(pd.concat([rows, self.table.head(20)], ignore_index=True))
        assert_close(estimates(found), together.head(len(rows)), SAME)

    def averages(self, values, rows, weights=None, by=None):
        """Average values (rows, ...) within the sorted levels of ``by``."""
        shares = np.ones(len(rows)) if weights and self.study.survey_weights else self.frequencies(rows)
        shares = shares * (rows[weights].to_numpy() if weights else 1)
        groups = rows[by].to_numpy() if by else np.zeros(len(rows))
        return np.array([np.average(values[groups == g], 0, shares[groups == g]) for g in np.unique(groups)])

    def coefficients(self, found):
        """Add up each equation's terms from their labels, which must give its predictor."""
        rows, smooths = self.study.new, self.result.smooths().index
        for equation in found.index.unique("equation"):
            formula = self.right_side(equation)
            if formula is None or re.search(r"\b(poly|ns)\(", formula):  # Their columns are the library's to choose.
                continue
            terms = found.loc[equation, "estimate"]
            is_slope = terms.index.str.contains(r"log\((?:time|lower|rounded|joined\w*)\)")
            if is_slope.sum() > 1:  # Several lines lend their constants to several terms.
                continue
            terms = terms[~is_slope]
            total = sum(value * self._column(label, rows, equation) for label, value in terms.items())
            total += sum(self._column(inside, rows) for inside in re.findall(r"offset\((.*?\))\)", formula))
            for term in (
                term for owner, term in smooths if owner == equation and not term.startswith(("baseline", "varying"))
            ):
                effect = self.result.smooth_effect(equation, term, rows)["estimate"].to_numpy()
                total += effect * self._multiplier(term, formula, rows)
            gap = self.predictor(equation, rows) - total
            # A linear baseline lends its constant to the reported intercept.
            constant = gap[0] if is_slope.any() else 0
            assert_close(gap - constant, np.zeros(len(rows)), 1e-6, f"{equation}'s predictor less its terms")

    def _multiplier(self, term, formula, rows):
        """Give what a smooth's effect is multiplied by: its ``by``, or the covariate of a random slope."""
        if by := re.search(r"by=(\w+)\)(\[\w+\])?", term):
            return self._column(by[1] + (by[2] or ""), rows)
        slope = re.fullmatch(r"s\((\w+), \w+\)", term)
        return self._column(slope[1], rows) if slope and f"{term[:-1]}, bs='re')" in formula else 1

    def _column(self, label, rows, equation=None):
        def scale(values):
            seen = self.table.dropna(subset=[equation]) if equation in self.table else self.table
            fitted = np.repeat(seen[values.name].to_numpy(), self.frequencies(seen).astype(int))
            return (values - fitted.mean()) / fitted.std(ddof=1)

        names = {
            "Intercept": 1,
            "I": lambda values: values,
            "log": np.log,
            "scale": scale,
            "C": lambda values: values,
            **dict(rows.items()),
        }
        column = np.ones(len(rows))
        for factor in label.split(":"):
            expression, level = re.fullmatch(r"(.*?)(?:\[(?:T\.)?(\w+)\])?", factor).groups()
            values = eval(expression, names)
            column = column * np.asarray(values if level is None else values.astype(str) == level)
        return column

    smooth_effect = left_to_equivalents  # `coefficients` adds it up with the other terms.

    def plot_smooths(self, found):
        for equation, term in self.result.smooths().index:
            if not re.search(r"baseline|varying|,", term):  # Surfaces and curves by group show a part of their table.
                table = self.result.smooth_effect(equation, term, level=LEVEL)
                assert_draws(found, table[["estimate"]] if "region" in term else table)

    def plot_predictions(self, found, covariate, by, values):
        held = dict(re.findall(r"(\w+)\s=\s([^,\s]+)", found.get_supxlabel()))
        typical = {name: self._typical(name) for name in held}
        ends = {covariate: self.table[covariate].agg(["min", "max"]).repeat(2).array, by: values[by] * 2}
        options = {"groups": "averaged"} if "family" in self.arguments else {}
        table = self.result.predict(pd.DataFrame(ends).assign(**typical), interval=True, level=LEVEL, **options)
        for name in table.columns.unique(0):
            if np.ptp(table[name]["estimate"]) > 1e-9:
                assert_draws(found, table[name])

    def _typical(self, name):
        seen = self.table.dropna(subset=[name])
        values, weights = seen[name], self.frequencies(seen)
        is_number = values.dtype.kind in "if" and values.nunique() > 2 and f"C({name})" not in str(self.arguments)
        if is_number:
            return np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
        return pd.Series(weights, values).groupby(level=0, observed=True).sum().idxmax()

    def compare(self, found, folds):
        assert_close(found.loc["full", ["loglik", "aic"]], [self.result.loglik, self.result.aic], SAME)
        assert_close(found["delta_aic"], found["aic"] - found["aic"].min(), SAME)

    def prior_sensitivity(self, found, priors):
        for name, alternative in priors.items():
            refit = self.study.having(priors=alternative).fit()
            expected = refit.coefficients().xs("k", level="term")
            assert_close(estimates(found.xs(name, level="prior")), estimates(expected), EQUIVALENT)
