"""The cross-entropy method for noisy maximization (Bee, Espa, Giuliani and Santi 2016, Algorithm 2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesjoint.arrays import Floats
from bayesjoint.errors import InputError, check_choice, check_count, check_positive

type Score = Literal["marginal", "single_draw"]
type Schedule = Literal["bee", "rubinstein"]


@dataclass(frozen=True)
class Settings:
    """The algorithm's settings. Those with a symbol have the paper's values as their defaults."""

    score: Score = "marginal"
    importance_draws: int = 32
    candidates: int = 1000  # N
    rarity: float = 0.04  # ρ
    location_smoothing: float = 1.0  # α
    scale_smoothing: float = 0.975  # β
    scale_exponent: float = 10  # q
    schedule: Schedule = "bee"
    p_value: float = 0.05
    window: int = 20  # n_b
    window_growth: float = 0.5  # v_b
    max_iterations: int = 1000

    @classmethod
    def read(cls, options: dict[str, Any]) -> Self:
        """Check the user's settings."""
        for name, value in options.items():
            check_choice("cross_entropy setting", name, [field.name for field in fields(cls)])
            if name in ("score", "schedule"):
                check_choice(name, value, get_args((Score if name == "score" else Schedule).__value__))
            elif name in ("importance_draws", "candidates", "window", "max_iterations"):
                check_count(name, value, 10 if name == "window" else 2)
            else:
                check_positive(name, value)
                if name != "scale_exponent" and value > 1:
                    raise InputError(f"{name} must be at most 1, not {value!r}.")
        settings = cls(**options)
        if settings.candidates * settings.rarity < 2:
            raise InputError("candidates times rarity must be 2 or more, to have a spread to update.")
        return settings

    def scale_weight(self, iteration: int) -> float:
        """Give the weight of the new variances: the paper's equation 15, or Rubinstein and Kroese's usual form."""
        decay = (1 - 1 / iteration) ** self.scale_exponent
        return float(self.scale_smoothing * (decay if self.schedule == "bee" else 1 - decay))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last sampling distribution, a row of trace for each iteration, and whether the stopping rule was met."""

    mean: Floats
    variance: Floats
    trace: pd.DataFrame
    stopped: bool


def _variance_of_mean(values: Floats) -> float:
    """Allow for autocorrelation as a first-order autoregression would."""
    centred = values - values.mean()
    lagged = centred[1:] @ centred[:-1] / (centred @ centred + 1e-300)
    return float(values.var(ddof=1) / len(values) * (1 + lagged) / (1 - lagged))


def geweke_p_value(series: Floats) -> float:
    """Test that the first 30% and the last 40% of a series have the same mean."""
    early = series[: math.ceil(0.3 * len(series))]
    late = series[-math.ceil(0.4 * len(series)) :]
    with np.errstate(over="ignore", invalid="ignore"):  # A search that has run away gets NaN, and does not stop.
        spread = math.sqrt(_variance_of_mean(early) + _variance_of_mean(late) + 1e-300)
        return float(2 * ndtr(-abs(early.mean() - late.mean()) / spread))


def search(
    score: Callable[[Floats, Floats], Floats],
    mean: Floats,
    variance: Floats,
    settings: Settings,
    rng: np.random.Generator,
    resolution: float = np.inf,
) -> Outcome:
    """Move independent normal distributions towards the top of ``score(candidates, their mean)``.

    Log-normal and logit-normal distributions are normal ones in the caller's coordinates. The search also goes
    on until the best candidates' scores lie within ``resolution`` of each other.
    """
    elite = int(settings.rarity * settings.candidates)
    levels = []
    rows = []
    for iteration in range(1, settings.max_iterations + 1):
        candidates = mean + np.sqrt(variance) * rng.normal(size=(settings.candidates, len(mean)))
        scores = np.nan_to_num(score(candidates, mean), nan=-np.inf)
        best = np.argsort(-scores)[:elite]
        mean = mean + settings.location_smoothing * (candidates[best].mean(axis=0) - mean)
        variance = variance + settings.scale_weight(iteration) * (candidates[best].var(axis=0) - variance)
        levels.append(scores[best[-1]])
        first = int((1 - settings.window_growth) * (iteration - settings.window))
        p_value = geweke_p_value(np.array(levels[first:])) if iteration > settings.window else np.nan
        rows.append((levels[-1], scores[best[0]], math.sqrt(variance.max()), p_value))
        stopped = p_value > settings.p_value and scores[best[0]] - levels[-1] <= resolution
        if stopped:
            break
    index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
    return Outcome(mean, variance, pd.DataFrame(rows, index, ["level", "best", "spread", "geweke_p"]), stopped)
