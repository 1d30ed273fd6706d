"""The coordinates and default priors of release 89d6d4f, in which a saved coefficient vector has its meaning."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Floats
from bayesjoint.parameters.blocks import ParameterBlock
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.defaults import default_sd
from bayesjoint.specifications.base import Specification
from bayesjoint.specifications.joint.specification import JointSpecification
from bayesjoint.terms.parametric import Parametric
from bayesjoint.terms.smooth import Smooth


def released_terms(model: Specification, bases: Sequence[Floats]) -> dict[str, object]:
    """Put a model's learned terms into the saved coordinates, given the saved samples of its smooths' bases."""
    terms = dict(model.source.learned)
    frame = model.rows.frame
    weights = model.rows.weights
    if "predictors" not in terms:
        return terms
    placed = [p.term for p in model.layout.smooths if isinstance(p.term, Smooth) and p.term.transform is not None]
    # Equations whose coefficients are shared hold one and the same smooth, and must go on doing so.
    aligned = {id(smooth): _aligned(smooth, sample, frame) for smooth, sample in zip(placed, bases, strict=True)}
    rules = model.equations.rules if isinstance(model, JointSpecification) else {}
    terms["predictors"] = {}
    for name, predictor in model.layout.predictors.items():
        rows = rules[name](frame) if name in rules else np.ones(len(frame), dtype=bool)
        terms["predictors"][name] = replace(
            predictor,
            parametric=_standardized_only(predictor.parametric, frame[rows], weights[rows]),
            smooths=tuple(aligned.get(id(smooth), smooth) for smooth in predictor.smooths),
            prior_basis=None,
            mean_offset=0.0,
        )
    if "group terms" in terms:
        terms["group terms"] = [
            replace(term, parametric=_standardized_only(term.parametric, frame, weights))
            for term in terms["group terms"]
        ]
    return terms


def _standardized_only(parametric: Parametric, frame: pd.DataFrame, weights: Floats) -> Parametric:
    scale = np.sqrt(weights @ (parametric.coding(frame) - parametric.centre) ** 2 / weights.sum())
    return replace(parametric, residualizing=None, scale=scale)


def _aligned(smooth: Smooth, saved: Floats, frame: pd.DataFrame) -> Smooth:
    """Match the saved basis functions. Another machine's eigensolver may have mixed those of equal roughness."""
    assert smooth.basis is not None
    assert smooth.transform is not None
    points = smooth.coordinates(frame[list(dict.fromkeys(smooth.coordinates.columns))].dropna())[0]
    step = max(1, len(points) // (20 * len(smooth)))
    sample = smooth.basis(points[::step]) @ smooth.transform
    if np.allclose(sample, saved, rtol=0, atol=1e-10):
        return smooth
    return replace(smooth, transform=smooth.transform + smooth.transform @ np.linalg.lstsq(sample, saved - sample)[0])


def released_priors(blocks: Sequence[ParameterBlock]) -> Iterator[ParameterBlock]:
    """Put the default priors of random slopes back at zero of the covariates. The others follow the coordinates."""
    for block in blocks:
        if isinstance(block, Covariance) and block.at_mean:
            widening = np.linalg.norm(block.standardization, axis=1) / np.diag(block.standardization)
            pairs = zip(block.sd_priors, widening, strict=True)
            priors = [prior if prior.stated else default_sd(prior.arguments[1] * factor) for prior, factor in pairs]
            yield replace(block, sd_priors=priors, at_mean=False)
        else:
            yield block
