"""Reading ``smoothing=``, and squaring it with the priors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats, Numbers
from bayesjoint.errors import InputError, check_choice, check_positive, located
from bayesjoint.estimation.objective import sum_of_terms
from bayesjoint.estimation.smoothing import Criterion, Smoothing
from bayesjoint.parameters.blocks import ParameterBlock, Shrunk
from bayesjoint.parameters.choices import flatten
from bayesjoint.parameters.priors import Prior
from bayesjoint.terms.layout import Layout

type SmoothingOption = Criterion | Mapping[Any, object] | pd.Series | None


def _sd_priors(blocks: Sequence[ParameterBlock]) -> dict[int, Prior]:
    shrunk = [block for block in blocks if isinstance(block, Shrunk)]
    return {j: prior for block in shrunk for j, prior in zip(block.penalty_positions, block.priors, strict=True)}


def _log_prior(prior: Prior, log_smoothing: Numbers) -> Numbers:
    return np.asarray(prior.log_kernel_of_log(-log_smoothing[0] / 2))


def _under_priors(fixed: Floats, priors: dict[int, Prior]) -> Smoothing:
    """Give REML with these priors on the standard deviations λ^(-1/2), of those λ that are not fixed."""
    terms = []
    for j, prior in priors.items():
        if np.isnan(fixed[j]) and prior.family == "fixed":
            fixed[j] = prior.arguments[0] ** -2
        elif np.isnan(fixed[j]):
            terms.append((np.array([j]), partial(_log_prior, prior)))
    return Smoothing("reml", fixed, sum_of_terms(terms) if terms else None)


def read_smoothing(option: SmoothingOption, layout: Layout, blocks: Sequence[ParameterBlock]) -> Smoothing:
    """Give the rule by which ``fit()`` sets the smoothing parameters."""
    fixed = np.full(len(layout.penalties), np.nan)
    if isinstance(option, str):
        check_choice("smoothing criterion", option, get_args(Criterion.__value__))
    elif option is not None:
        # The most specific key is applied last.
        for key, value in sorted(flatten(option, "smoothing").items(), key=lambda item: ": " in item[0]):
            with located(f"smoothing[{key!r}]"):
                _fix(fixed, layout, key, value)
    rule = _under_priors(fixed, {j: prior for j, prior in _sd_priors(blocks).items() if prior.stated})
    criterion = option if isinstance(option, str) else None
    if criterion == "aic" and rule.log_prior:
        raise InputError("smoothing='aic' cannot use the stated prior of a standard deviation. Use 'reml'.")
    return rule if rule.log_prior or criterion == "reml" else replace(rule, criterion="aic")


def _fix(fixed: Floats, layout: Layout, key: str, value: object) -> None:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    for entry in values:
        check_positive("a smoothing parameter", entry)
    for _, positions in layout.find_smooths(key):
        if len(values) not in (1, len(positions)):
            raise InputError(f"give one value, or one for each of the term's {len(positions)} penalties.")
        fixed[positions] = np.array(values)


def smoothing_at_mode(layout: Layout, blocks: Sequence[ParameterBlock]) -> Smoothing:
    """Give the rule that finds the posterior mode of each log standard deviation."""
    return replace(_under_priors(np.full(len(layout.penalties), np.nan), _sd_priors(blocks)), design_based=False)


def held_smoothing(blocks: Sequence[ParameterBlock], values: Floats) -> list[ParameterBlock]:
    """Hold the smoothing parameters, and leave the other priors as they are."""
    return [block.as_fitted(values) if isinstance(block, Shrunk) else block for block in blocks]
