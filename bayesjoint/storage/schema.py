"""The records that a saved file may hold, field by field.

A file names only these tags and fields, so opening it builds nothing else. To change an entry is to change the format.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bayesjoint.arrays import Floats
from bayesjoint.data.partitions import PartitionedRows
from bayesjoint.data.rows import Counts
from bayesjoint.estimation.estimate import Estimate, Peak, Sandwich
from bayesjoint.numerics.sparse.bordered import Bordered
from bayesjoint.numerics.sparse.inverse import Inverse
from bayesjoint.numerics.sparse.levels import LevelBasis, Roughness, Sparsity
from bayesjoint.parameters.blocks import Coefficients, Combination, Correlations, Held, ParameterBlock, Shrunk
from bayesjoint.parameters.covariance import Covariance
from bayesjoint.parameters.priors import Prior
from bayesjoint.specifications.marked.parameters import Identified, Parameters, Rotated
from bayesjoint.specifications.source import Arguments, Source
from bayesjoint.storage.provenance import Provenance
from bayesjoint.terms.baseline import Baseline
from bayesjoint.terms.bases.cubic import Cubic, Cyclic
from bayesjoint.terms.bases.markov_field import MarkovField
from bayesjoint.terms.bases.orthonormal import Orthonormal
from bayesjoint.terms.bases.p_spline import PSpline
from bayesjoint.terms.bases.tensor import Centred, Tensor
from bayesjoint.terms.bases.thin_plate import ThinPlate
from bayesjoint.terms.coding import Coding, DesignColumn, Factor
from bayesjoint.terms.expressions import Expression
from bayesjoint.terms.formula import RightSide, Term
from bayesjoint.terms.grouping import GroupCall, GroupTerm
from bayesjoint.terms.nodes import Call, Column
from bayesjoint.terms.parametric import Omitted, Parametric
from bayesjoint.terms.predictor import Predictor
from bayesjoint.terms.smooth import Coordinates, FactorSmooth, Multiplier, Smooth
from bayesjoint.terms.smooth_call import SmoothCall
from bayesjoint.terms.time_varying import VaryingTerm


@dataclass(frozen=True, eq=False)
class Contents:
    """What a file holds beside ArviZ's groups: all that a result is rebuilt from, without a refit."""

    model: str  #: The name of its class.
    source: Source
    stated_blocks: Sequence[ParameterBlock]  #: The model's priors.
    blocks: Sequence[ParameterBlock]  #: Those under which it was fitted or sampled.
    options: Arguments
    estimate: Estimate
    fingerprint: tuple[Floats, Floats]  #: A coefficient vector, and what the model made of it.
    states: Floats | None = None  #: The draws of NUTS.
    refits: Floats | None = None  #: The draws of a bootstrap.
    provenance: Provenance = field(default_factory=lambda: Provenance(versions={}))


#: Each tag's class and fields.
RECORDS: dict[str, tuple[type, str]] = {
    "column": (Column, "name"),
    "call": (Call, "function arguments options"),
    "expression": (Expression, "text node"),
    "term": (Term, "label factors constant"),
    "smooth_call": (SmoothCall, "function covariates by bases sizes orders periods curve beside_plain"),
    "right_side": (RightSide, "text parametric smooths offsets"),
    "factor": (Factor, "expression levels coding"),
    "design_column": (DesignColumn, "name term parts constant degree"),
    "coding": (Coding, "factors columns"),
    "omitted": (Omitted, "coding combinations tolerances"),
    "parametric": (Parametric, "coding centre residualizing scale omitted"),
    "thin_plate": (ThinPlate, "order centre scale knots combinations penalty"),
    "cubic": (Cubic, "knots"),
    "cyclic": (Cyclic, "knots"),
    "p_spline": (PSpline, "knots degree order"),
    "markov_field": (MarkovField, "adjacency size"),
    "tensor": (Tensor, "margins at_points"),
    "centred": (Centred, "whole combinations"),
    "factor_smooth": (FactorSmooth, "curve transform levels"),
    "orthonormal": (Orthonormal, "domain knots transform roughness"),
    "coordinates": (Coordinates, "covariates factors"),
    "multiplier": (Multiplier, "source typical levels level"),
    "smooth": (Smooth, "label call coordinates multiplier basis transform penalties slopes"),
    "predictor": (Predictor, "name formula parametric smooths prior_basis mean_offset unit"),
    "baseline": (Baseline, "log_time centre scale knots rotation anchor"),
    "varying_term": (VaryingTerm, "label coding ends"),
    "group_call": (GroupCall, "text formula factor structure"),
    "group_term": (GroupTerm, "call parametric levels as_text"),
    "prior": (Prior, "family arguments stated"),
    "coefficients": (Coefficients, "name positions scale labels keys priors mixing"),
    "combination": (Combination, "name weights labels"),
    "held": (Held, "positions values"),
    "shrunk": (Shrunk, "name positions labels penalties penalty_positions sd_names keys priors"),
    "correlations": (Correlations, "positions labels prior weights unidentified"),
    "covariance": (
        Covariance,
        "name group terms levels structure positions effects standardization sd_priors correlation_prior at_mean held",
    ),
    "parameters": (Parameters, "size components"),
    "identified": (Identified, "intensity value factor noise"),
    "rotated": (Rotated, "inner parameters like volume centre scale"),
    "sandwich": (Sandwich, "covariance sampling bread degrees_of_freedom indefinite"),
    "roughness": (Roughness, "matrix vectors weights"),
    "level_basis": (LevelBasis, "table roughness"),
    "sparsity": (Sparsity, "size positions bases"),
    "bordered": (Bordered, "sparsity corner border data ridge"),
    "inverse": (Inverse, "precision free"),
    "peak": (Peak, "coefficients height"),
    "estimate": (
        Estimate,
        "coefficients covariance information edf smoothing_parameters loglik penalized_loglik faults other_maxima"
        " method nodes trace design_effect sandwich",
    ),
    "counts": (Counts, "used weight missing weightless missing_by_column outside"),
    "few_rows": (PartitionedRows, "frame weights kept counts parts outcomes known"),
    "source": (Source, "table arguments formulas learned outdated warnings"),
    "provenance": (Provenance, "versions random_options model_file data_file warnings"),
    "contents": (Contents, "model source stated_blocks blocks options estimate fingerprint states refits provenance"),
}
