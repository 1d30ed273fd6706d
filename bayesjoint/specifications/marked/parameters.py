"""The marked process's parameter vector, and the identified components that it stands for.

The vector holds each process's mean and components as rows of basis coefficients, a lower-triangular factor of
the scores' covariance, and the log noise sd. Components matter only through their span. To fix one set, some
of their coefficients (the pivots) are held at an identity matrix; the others are free.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr

from bayesjoint.arrays import Floats, Integers, Mask


class Identified(NamedTuple):
    """Means and orthonormal components in order of variance, with a first axis of draws.

    ``intensity`` and ``value`` have the mean's coefficients and then each component's. ``factor`` turns standard
    normal z into the scores (u, v).
    """

    intensity: Floats
    value: Floats
    factor: Floats
    noise: Floats

    @property
    def covariance(self) -> Floats:
        """The scores' covariance."""
        return self.factor @ self.factor.mT

    @property
    def sds(self) -> Floats:
        """The scores' standard deviations."""
        return np.asarray(np.linalg.norm(self.factor, axis=2))

    def subject_curves(self, scores: Floats) -> tuple[Floats, Floats]:
        """Give the coefficients of the log intensities and the trajectories, for scores (draws, subjects, p)."""
        u, v = np.split(scores, [self.intensity.shape[1] - 1], axis=-1)
        return self.intensity[:, :1] + u @ self.intensity[:, 1:], self.value[:, :1] + v @ self.value[:, 1:]


@dataclass(frozen=True)
class Parameters:
    """Positions in the vector, for ``size`` basis functions and these numbers of components."""

    size: int
    components: tuple[int, int]

    @property
    def total(self) -> int:
        """The number of scores."""
        return sum(self.components)

    @cached_property
    def curves(self) -> list[Integers]:
        """For each process, the positions of its mean (row 0) and its components."""
        return np.split(np.arange((2 + self.total) * self.size).reshape(-1, self.size), [1 + self.components[0]])

    @cached_property
    def factor(self) -> Integers:
        """The positions of the factor's lower triangle."""
        return (2 + self.total) * self.size + np.arange(self.total * (self.total + 1) // 2)

    @property
    def penalized(self) -> list[Integers]:
        """The positions under each of the four penalties, with a row for each function."""
        return [part for rows in self.curves for part in (rows[:1], rows[1:])]

    def __len__(self) -> int:
        return int(self.factor[-1]) + 2

    def _factor_of(self, vector: Floats) -> Floats:
        places = np.zeros((self.total, self.total), np.intp)
        places[np.tril_indices(self.total)] = self.factor
        return vector[..., places] * np.tri(self.total)

    def kernel_parts(self, vector: Any) -> list[Floats]:
        """Give the pieces of the kernel's predictors, for NumPy or PyTensor vectors on the last axis."""
        intensity, value = self.curves
        factor = self._factor_of(vector).swapaxes(-1, -2)
        timing = self.components[0]
        on_intensity = factor[..., :timing, :timing] @ vector[..., intensity[1:]]
        on_value = factor[..., timing:] @ vector[..., value[1:]]
        parts = vector[..., intensity[:1]], on_intensity, vector[..., value[:1]], on_value, vector[..., None, -1:]
        return [part.reshape((*vector.shape[:-1], -1)) for part in parts]

    def predictors(self, vector: Floats) -> Floats:
        """Give the kernel's predictors."""
        return np.concatenate(self.kernel_parts(vector), axis=-1)

    def pull_back(self, vector: Floats, by_predictor: Floats) -> Floats:
        """Turn gradients with respect to the predictors, on the last axis, into ones for the vector."""
        intensity, value = self.curves
        factor = self._factor_of(vector)
        timing = self.components[0]
        rows = by_predictor[..., :-1].reshape(*by_predictor.shape[:-1], -1, self.size)
        by_intensity = rows[..., : 1 + timing, :]
        by_value = rows[..., 1 + timing :, :]
        gradient = np.empty((*rows.shape[:-2], len(self)))
        by_factor = np.zeros((*rows.shape[:-2], *factor.shape))
        gradient[..., intensity[0]] = by_intensity[..., 0, :]
        gradient[..., value[0]] = by_value[..., 0, :]
        gradient[..., intensity[1:]] = factor[:timing, :timing] @ by_intensity[..., 1:, :]
        gradient[..., value[1:]] = factor[timing:] @ by_value[..., 1:, :]
        by_factor[..., :timing, :timing] = vector[intensity[1:]] @ by_intensity[..., 1:, :].mT
        by_factor[..., timing:, :] = vector[value[1:]] @ by_value[..., 1:, :].mT
        gradient[..., self.factor] = by_factor[..., *np.tril_indices(self.total)]
        gradient[..., -1] = by_predictor[..., -1]
        return gradient

    def pack(self, intensity: Floats, value: Floats, factor: Floats, noise: float) -> Floats:
        """Make a vector from one set of parameters. ``factor`` need not be triangular."""
        triangle = np.linalg.qr(factor.T, mode="r").T
        return np.hstack([intensity.ravel(), value.ravel(), triangle[np.tril_indices(self.total)], np.log(noise)])

    def pivoted(self, vector: Floats, like: Mask | None = None) -> tuple[Floats, Mask]:
        """Give the same model with pivots at the identity, and where those are: well-conditioned ones, or ``like``."""
        curves = [vector[rows] for rows in self.curves]
        held = np.zeros(len(self), dtype=bool)
        changes = []
        for rows, at in zip(curves, self.curves, strict=True):
            span = np.linalg.qr(rows[1:].T)[0].T
            pivots = np.sort(qr(span, pivoting=True)[2][: len(span)]) if like is None else np.flatnonzero(like[at[1]])
            changes.append(rows[1:, pivots].T)
            rows[1:] = np.linalg.solve(changes[-1].T, rows[1:])
            held[at[1:, pivots]] = True
        return self.pack(curves[0], curves[1], block_diag(*changes) @ self._factor_of(vector), np.exp(vector[-1])), held

    def identify(self, vectors: Floats, like: Identified | None = None) -> Identified:
        """Rotate each vector (row) to orthonormal components with uncorrelated scores.

        A component's largest basis coefficient is positive, or with ``like`` its sign agrees with that one's.
        """
        curves = []
        factors = np.split(self._factor_of(vectors), [self.components[0]], axis=1)
        for process, at in enumerate(self.curves):
            span, triangle = np.linalg.qr(vectors[:, at[1:]].mT)
            rotation = np.linalg.svd(triangle @ factors[process])[0]
            components = (span @ rotation).mT
            if like is None:
                lead = np.take_along_axis(components, np.abs(components).argmax(axis=2)[..., None], axis=2)
            else:
                lead = (components * like[process][:, 1:]).sum(axis=2, keepdims=True)
            signs = np.where(lead < 0, -1, 1)
            curves.append(np.hstack([vectors[:, at[:1]], signs * components]))
            factors[process] = signs * (rotation.mT @ triangle @ factors[process])
        return Identified(curves[0], curves[1], np.hstack(factors), np.exp(vectors[:, -1]))
