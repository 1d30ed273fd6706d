"""The hazard of a population whose predictor has a normal frailty, among those who are left."""

from typing import Literal

import numpy as np
from scipy.special import softmax

from bayesjoint.arrays import Floats
from bayesjoint.likelihoods.survival import SurvivalLink, cumulative_hazard, predictor_at

#: The trapezoid rule is good to 1e-5 with steps of this share of both the frailty's scale and the link's.
_STEP = 0.8
_REACH = 6.4
_LARGEST_SD = 12
_NEWTON_STEPS = 12


def frailty_rule(sd: Floats) -> tuple[Floats, Floats]:
    """Give standard normal nodes and weights that suit these standard deviations."""
    largest = np.nan_to_num(sd).max(initial=0)
    if not largest:
        return np.zeros(1), np.ones(1)
    nodes = np.linspace(-_REACH, _REACH, 1 + int(2 * _REACH / _STEP * np.clip(largest, 1, _LARGEST_SD)))
    return nodes, softmax(-(nodes**2) / 2)


def population_hazard(link: SurvivalLink, predictor: Floats, sd: Floats, derivative: Literal[0, 1] = 0) -> Floats:
    """Give minus the log of the mean survival, or its derivative in the predictor."""
    nodes, weights = frailty_rule(sd)
    if len(nodes) == 1:
        return cumulative_hazard(link, predictor, derivative)
    least = cumulative_hazard(link, predictor + sd * nodes[0])  # Far out, survival itself is too small for a float.
    total = np.zeros(predictor.shape)
    rate = np.zeros(predictor.shape)
    for node, weight in zip(nodes, weights, strict=True):
        moved = predictor + sd * node
        own = cumulative_hazard(link, moved)
        share = weight * np.exp(np.subtract(least, own, out=np.zeros_like(own), where=own > least))
        total += share
        if derivative:
            rate += np.multiply(share, cumulative_hazard(link, moved, 1), out=np.zeros_like(own), where=share > 0)
    return rate / total if derivative else np.where(least == 0, 0.0, np.maximum(least - np.log(total), 0))


def population_predictor(link: SurvivalLink, cumulative: Floats, sd: Floats) -> Floats:
    """Invert `population_hazard`, by Newton's method on its logarithm, which is concave."""
    predictor = predictor_at(link, cumulative) + 0 * sd
    for _ in range(_NEWTON_STEPS if sd.any() else 0):
        found = population_hazard(link, predictor, sd)
        step = np.log(cumulative / found) * found / population_hazard(link, predictor, sd, 1)
        predictor = predictor + step
        if not (np.abs(step) > 1e-6).any():
            break
    return predictor
