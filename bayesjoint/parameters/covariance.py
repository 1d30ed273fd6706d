"""The covariance of one bracket's group effects: its parameters, its prior and its variables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from bayesjoint.arrays import Floats, Integers, Numbers
from bayesjoint.numerics import cholesky
from bayesjoint.numerics.complex_step import Analytic
from bayesjoint.parameters import dominance
from bayesjoint.parameters.blocks import ParameterBlock, Variable
from bayesjoint.parameters.priors import FLAT, Prior
from bayesjoint.parameters.transforms.cholesky_factor import CholeskyFactor


def parameter_places(structure: str, width: int) -> Integers:
    """Give, for each entry of the triangular factor, the number of its parameter, or -1 if it is zero."""
    places = np.full((width, width), -1)
    places[np.diag_indices(width)] = 0 if structure == "common" else np.arange(width)
    if structure == "unstructured":
        places[np.triu_indices(width, 1)[::-1]] = width + np.arange(width * (width - 1) // 2)
    return places


@dataclass(frozen=True, eq=False)
class Covariance(ParameterBlock):
    """Each level's effects are N(0, FF'), with F = standardization · L and L lower triangular.

    The model's vector holds L's free entries, with no constraint on their signs, so that a variance of zero is
    an ordinary point. Methods take those entries along the first axis, real or complex, and one more axis.
    """

    name: str
    group: str
    terms: Sequence[str]
    levels: Sequence[str]
    structure: str
    positions: Integers
    #: Of shape (levels, terms): where the effects stand when they are appended to the model's vector.
    effects: Integers
    #: Turns effects of standardized columns into effects of the columns as written.
    standardization: Floats
    sd_priors: Sequence[Prior]
    correlation_prior: Prior
    #: Whether the priors are of the effects at the covariates' mean, which no origin changes, rather than at zero.
    at_mean: bool = False
    #: The entries, if they are held at a fit's values.
    held: Floats | None = None

    @cached_property
    def places(self) -> Integers:
        """The result of `parameter_places`."""
        return parameter_places(self.structure, len(self.terms))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of terms whose correlation is free."""
        return list(combinations(range(len(self.terms)), 2)) if self.structure == "unstructured" else []

    @property
    def sd_terms(self) -> Sequence[str]:
        """The name of each free standard deviation."""
        return self.terms if len(self.sd_priors) == len(self.terms) else ["common"]

    def factor(self, entries: Numbers) -> Numbers:
        """Give F, of shape (terms, terms, draws)."""
        return np.tensordot(self.standardization, np.concatenate([entries, 0 * entries[:1]])[self.places], 1)

    def sds(self, entries: Numbers) -> Numbers:
        """Give each term's standard deviation."""
        return np.sqrt((self.factor(entries) ** 2).sum(axis=1))

    def correlations(self, entries: Numbers) -> Numbers:
        """Give each pair's correlation."""
        with np.errstate(invalid="ignore", divide="ignore"):
            rows = self.factor(entries) / self.sds(entries)[:, None]
        return np.reshape([(rows[j] * rows[k]).sum(axis=0) for j, k in self.pairs], (-1, entries.shape[1]))

    @cached_property
    def _triangular(self) -> Self:
        return replace(self, standardization=np.diag(np.diag(self.standardization)), at_mean=False)

    @property
    def _under_prior(self) -> Self:
        """The covariance of the effects that the priors speak of."""
        return self._triangular if self.at_mean else self

    @property
    def sd_variable(self) -> str:
        """The end of the name of the standard deviations that have the priors."""
        return "sd_centred" if self.at_mean else "sd"

    def uncentred(self) -> Self:
        """Give the form that samplers use, in which the effects that the priors speak of have a triangular factor."""
        return self if self.at_mean else self._triangular

    def innovation_sds(self, entries: Numbers) -> Numbers:
        """Give the diagonal of that factor, from entries along the last axis."""
        return entries[..., np.diag(self.places)] * np.diag(self.standardization)

    @property
    def transform(self) -> CholeskyFactor:
        """The map to the entries from that factor's standard deviations and correlations."""
        return CholeskyFactor(self.positions, np.diag(self.standardization)[: len(self.sd_priors)])

    def to_coordinates(self, entries: Numbers) -> Numbers:
        """Give that factor's log standard deviations, then the logits of its partial correlations."""
        sds, correlations = np.split(self.transform.forward(entries), [len(self.sd_priors)])
        return np.concatenate([np.log(sds), 2 * cholesky.to_partial(correlations)])

    def from_coordinates(self, coordinates: Numbers) -> Numbers:
        """Invert `to_coordinates`."""
        log_sds, logits = np.split(coordinates, [len(self.sd_priors)])
        return self.transform.backward(np.concatenate([np.exp(log_sds), cholesky.from_partial(logits / 2)]))

    def _log_lkj(self, entries: Numbers) -> Numbers:
        shares = self.innovation_sds(entries.T).T / self._under_prior.sds(entries)
        return self.correlation_prior.log_kernel(np.log(shares**2).sum(axis=0))

    def log_prior_terms(self) -> Iterator[tuple[Integers, Analytic]]:
        def of_sds(entries: Numbers) -> Numbers:
            priors = zip(self.sd_priors, np.log(self._under_prior.sds(entries)), strict=False)
            return np.asarray(sum(prior.log_kernel_of_log(x) for prior, x in priors if prior.family != "flat"))

        if any(prior.family != "flat" for prior in self.sd_priors):
            yield self.positions, of_sds
        if self.pairs and self.correlation_prior.family == "lkj":
            yield self.positions, self._log_lkj

    def log_priors(self, coefficients: Floats, smoothing: Floats) -> dict[str, Floats]:
        entries = coefficients[:, self.positions].T
        found = {}
        priors = zip(self.sd_priors, self._under_prior.sds(entries), strict=False)
        if terms := [prior.log_kernel(sd) for prior, sd in priors if prior.family != "flat"]:
            found[f"{self.name}_{self.sd_variable}"] = np.sum(terms, axis=0)
        if self.pairs and self.correlation_prior.family == "lkj":
            found[f"{self.name}_correlation"] = self._log_lkj(entries)
        return found

    def dominant_defaults(self, coefficients: Floats, smoothing: Floats) -> Iterator[str]:
        entries = coefficients[:, self.positions].T
        covariance = self._under_prior
        for term, prior, draws in zip(self.sd_terms, self.sd_priors, covariance.sds(entries), strict=False):
            if dominance.decides_sd(prior, draws):
                yield f"{self.group}: sd({term})"
        for draws in covariance.correlations(entries):
            if dominance.decides_correlation(self.correlation_prior, draws, len(self.terms)):
                yield f"{self.group}: correlation"

    def describe(self) -> Iterator[tuple[str, Prior]]:
        for term, prior in zip(self.sd_terms, self.sd_priors, strict=True):
            yield f"{self.group}: sd({term})", prior
        if self.pairs:
            yield f"{self.group}: correlation", self.correlation_prior

    def as_fitted(self, smoothing: Floats) -> Self:
        correlation = self.correlation_prior if self.correlation_prior.stated else FLAT
        return replace(self, sd_priors=[p if p.stated else FLAT for p in self.sd_priors], correlation_prior=correlation)

    @property
    def dimensions(self) -> dict[str, Mapping[str, Sequence[str]]]:
        """The labelled dimensions of each variable, by the end of its name."""
        pair: dict[str, Sequence[str]] = {
            f"{self.name}_pair": [f"{self.terms[j]}~{self.terms[k]}" for j, k in self.pairs]
        }
        effect = {f"{self.name}_level": self.levels, f"{self.name}_effect_term": self.terms}
        sd = {f"{self.name}_sd_term": self.sd_terms}
        of_effects = dict.fromkeys(("effect", "innovation", "standardized"), effect)
        return {"sd": sd, "sd_centred": sd, "correlation": pair, "partial": pair, **of_effects}

    def _standardized(self, held: Floats, effects: Floats) -> Floats:
        """Give the u for which the effects are Fu. Along what a singular F ignores, u keeps its prior."""
        triangle = np.append(held, 0)[self.places]
        inverse = np.linalg.pinv(triangle)
        ignored = np.eye(len(self.terms)) - inverse @ triangle
        noise = np.random.default_rng(self.positions).normal(size=effects.shape)
        return np.asarray(effects @ (inverse @ np.linalg.inv(self.standardization)).T + noise @ ignored)

    def variables(self, coefficients: Floats, smoothing: Floats) -> Iterator[Variable]:
        entries = coefficients[:, self.positions].T
        effects = coefficients[:, self.effects]
        values = {"sd": self.sds(entries)[: len(self.sd_priors)].T, "effect": effects}
        if self.pairs:
            values["correlation"] = self.correlations(entries).T
        # The rest are the PyMC model's own variables, which its functions look for.
        if self.held is not None:
            values["standardized"] = self._standardized(self.held, effects)
        elif self.pairs:
            factor = np.moveaxis(self.factor(entries), -1, 0)
            unit = factor / self.innovation_sds(entries.T)[:, None]
            values[self.sd_variable] = self._under_prior.sds(entries).T
            values["partial"] = (1 + np.tanh(self.to_coordinates(entries)[len(self.terms) :].T / 2)) / 2
            values["innovation"] = effects @ np.linalg.inv(unit).mT
        for end, value in values.items():
            yield Variable(f"{self.name}_{end}", value, self.dimensions[end])


def uncentred(blocks: Sequence[ParameterBlock]) -> list[ParameterBlock]:
    """Put each covariance among some groups into the form that samplers use."""
    return [block.uncentred() if isinstance(block, Covariance) else block for block in blocks]
