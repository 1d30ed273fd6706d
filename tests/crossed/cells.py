"""The crossing: each report of one study, held to its oracle and to the same report on equivalent inputs."""

import traceback
import warnings
from dataclasses import dataclass, replace
from functools import reduce
from hashlib import sha256

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import bayesjoint as bj
from bayesjoint.bayes.chains import Chains
from bayesjoint.reports.fitted import sampled
from tests.crossed.calls import LEVEL
from tests.crossed.equivalents import BATCHES, dask_table, saved_and_loaded
from tests.crossed.oracles import ORACLES
from tests.crossed.readings import FROM_DRAWS, read, summarized
from tests.crossed.refusals import expected_refusal, is_expected_warning
from tests.crossed.reports import REPORTS
from tests.crossed.study import reload
from tests.crossed.tolerances import AMONG_DRAWS, EQUIVALENT, assert_same

AVERAGES = ("summary", "ate", "prevalence", "average", "marginal_effects")


@dataclass
class Answer:
    """What a report gave, and its numbers."""

    found: object
    numbers: dict


class Crossing:
    """The cells of one study. ``failures`` gets a line for each that fails, and ``count`` counts them all."""

    def __init__(self, study, thorough):
        self.study, self.thorough, self.count, self.failures = study, thorough, 0, []

    def run(self):
        # Saving and Dask are slow, so a study saves its fit, or else its posterior and goes through Dask.
        saves_posterior = self._is_dealt("saving", among=2)
        skipped = [] if self.thorough else [saved_and_loaded if saves_posterior else dask_table]
        if fit := self._attempt("fit", "fit()", self.study.fit):
            answers = self._against_oracle(fit)
            self._at_a_lower_level(fit, self._share(answers, 0))
            for turn, batch in enumerate(BATCHES):
                self._on_equivalents([each for each in batch if each not in skipped], self._share(answers, turn))
        if posterior := self._attempt("posterior", "sample()", self._sample):
            reports = [report for report in self._reports("posterior") if self._is_dealt(report, 2, among=6)]
            answers = self._answers("posterior", posterior, reports)
            if not saves_posterior:
                self._draw_by_draw("posterior", posterior, answers)
            elif loaded := self._attempt("posterior", "save()", lambda: reload(posterior)):
                self._draw_by_draw("posterior, saved_and_loaded", loaded, answers)
                self._same_after_loading(loaded, answers)
        return self

    def _reports(self, kind):
        reports = [report for report in REPORTS[self.study.model_class] if kind in report.results]
        return [report for report in reports if not report.is_costly or self._is_dealt(f"ask {report}", among=6)]

    def _is_dealt(self, item, turn=0, among=3):
        """Deal an item to one of some turns, by a rule that no other line changes. A thorough crossing takes all."""
        return self.thorough or sha256(f"{self.study}{item}".encode()).digest()[0] % among == turn % among

    def _share(self, answers, turn):
        return {report: answer for report, answer in answers.items() if self._is_dealt(report, turn)}

    def _sample(self):
        smoothing = self.study.fit_options.get("smoothing")
        return self.study.model().sample(2, tune=10, chains=1, random_seed=1, smoothing=smoothing, progressbar=False)

    def _attempt(self, setting, what, action):
        """Run one cell. Give what it returns, or None if it fails or is rightly refused."""
        self.count += 1
        words = expected_refusal(self.study, setting, what)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", bj.BayesjointWarning)
                found = action()
            stray = [str(w.message) for w in caught if not is_expected_warning(self.study, setting, what, w.message)]
            assert not stray, f"it warns: {stray[0]}"
            assert not words, f"it should be refused with {words}"
        except bj.InputError as error:
            if not any(word in str(error) for word in words):
                self.failures.append(f"{setting} | {what} | refused: {error}")
        except AssertionError as error:
            self.failures.append(f"{setting} | {what} | {' '.join(str(error).split())[:300]}")
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            self.failures.append(f"{setting} | {what} | {error!r} in {place.name}, line {place.lineno}")
        else:
            return found
        finally:
            plt.close("all")
        return None

    def _answers(self, setting, result, reports, check=None, study=None, level=LEVEL):
        """Ask each report, and check its answer. Give the answers of those that were not refused."""
        study, answers = study or self.study, {}

        def cell(report):
            found = report(result, study, level)
            answers[report] = answer = Answer(found, read(found, report, study))
            if check:
                check(report, answer)

        for report in reports:
            self._attempt(setting, str(report), lambda report=report: cell(report))
        return answers

    def _against_oracle(self, result):
        oracle = ORACLES[self.study.model_class](result, self.study)

        def check(report, answer):
            found = answer.found
            if isinstance(found, xr.DataArray):
                found = replace(report, keywords=report.keywords | {"draws": False})(result, self.study)
                _assert_draws_give(answer.found, found, result._fitted.estimate.degrees_of_freedom)
            arguments, keywords = report.filled_in(self.study)
            keywords.pop("draws", None)
            getattr(oracle, report.name)(found, *arguments, **keywords)

        return self._answers("fit", result, self._reports("fit"), check)

    def _at_a_lower_level(self, fit, answers):
        """Check the level of the reports that only a fit has. `_draw_by_draw` checks that of the others."""

        def check(report, answer):
            _assert_narrower(answer.numbers, answers[report].numbers)

        own = [r for r in answers if r.results == ("fit",) or r.name == "coefficients" or "link" in r.arguments]
        reports = [report for report in own if report.takes_level(fit) and "lower" in answers[report].numbers]
        self._answers("fit, lower level", fit, reports, check, level=0.5)

    def _on_equivalents(self, batch, answers):
        batch = [each for each in batch if self.study.model_class in getattr(each, "model_classes", REPORTS)]
        before = len(self.failures)
        if batch:
            self._compare(batch, answers)
        if len(self.failures) > before and len(batch) > 1:
            alone = Crossing(self.study, self.thorough)
            for equivalent in batch:
                alone._compare([equivalent], answers)
            self.failures += [f"    {failure}" for failure in alone.failures]

    def _compare(self, batch, answers):
        study = reduce(lambda study, equivalent: equivalent(study), batch, self.study)
        names = [equivalent.__name__ for equivalent in batch]
        setting = f"fit, {' + '.join(names)}"

        def check(report, answer):
            # On a Dask table, a design's averages warn that they leave out the sampling of the covariates.
            is_narrower = dask_table in batch and study.has_design and _averages_fitted_rows(report)
            noisy = FROM_DRAWS if report.has_own_draws or is_narrower else ()
            numbers = answers[report].numbers.items()
            expected = {name: values for name, values in numbers if name not in noisy and name.split()[-1] not in noisy}
            assert_same(answer.numbers, expected, EQUIVALENT)

        if fit := self._attempt(setting, "fit()", study.fit):
            self._answers(setting, fit, [r for r in answers if set(names).isdisjoint(r.changed)], check, study)

    def _draw_by_draw(self, setting, posterior, answers):
        """Hold each table of the posterior's two draws to the reports of each draw alone."""
        tables = [report for report, answer in answers.items() if "estimate" in answer.numbers]
        first = self._answers(f"{setting}, first draw", _one_draw(posterior, 0), tables)

        def check(report, second):
            values = np.stack([first[report].numbers["estimate"], second.numbers["estimate"]])
            expected = {"estimate": values.mean(axis=0)}
            # A smooth's intervals include the intercept's uncertainty, and a design's averages that of the covariates.
            averages = self.study.has_design and _averages_fitted_rows(report)
            if report.name != "smooth_effect" and not averages:
                drawn = xr.DataArray(values[None], dims=["chain", "draw", "quantity"])
                expected |= summarized(drawn, LEVEL, posterior._fitted.estimate.degrees_of_freedom).items()
            assert_same(answers[report].numbers, expected, AMONG_DRAWS)

        self._answers(f"{setting}, second draw", _one_draw(posterior, 1), first, check)

    def _same_after_loading(self, loaded, answers):
        """Check the reports that `_draw_by_draw` cannot."""

        def check(report, answer):
            assert_same(answer.numbers, answers[report].numbers)

        others = [report for report, answer in answers.items() if "estimate" not in answer.numbers]
        self._answers("posterior, saved_and_loaded", loaded, others, check)


def _averages_fitted_rows(report):
    return report.name in AVERAGES and "NEW" not in str(report)


def _one_draw(posterior, draw):
    fitted = posterior._fitted
    one = Chains(fitted.chains.states[:, [draw]], fitted.chains.statistics.isel(draw=[draw]))
    return type(posterior)(
        posterior.model, sampled(fitted.stated, fitted.specification, fitted.options, fitted.estimate, one)
    )


def _assert_narrower(narrow, wide):
    assert_same(narrow, {"estimate": wide["estimate"]})
    widths, before = (numbers["upper"] - numbers["lower"] for numbers in (narrow, wide))
    assert (widths < before)[before > 1e-9].all(), "level= does not reach the intervals"


def _assert_draws_give(draws, table, degrees_of_freedom):
    table = table.to_frame().T if table.ndim == 1 else table
    expected = summarized(draws, LEVEL, degrees_of_freedom)
    # A variance near zero has its interval carried down to zero, and none at zero.
    ordinary = (table["lower"] != 0).to_numpy() & table["se"].notna().to_numpy()
    assert_same({name: table[name].to_numpy()[ordinary] for name in expected}, dict(expected[ordinary].items()))
