"""What each report must be, worked out by brute force and without the library's own ``simulate()``.

An oracle takes as given only what defines the fitted model: its predictors, its dependence, baseline or covariances.
Its methods have the names and arguments of the reports, after the report's answer, and assert that the answer is right.
"""

import bayesjoint as bj
from tests.crossed.oracles.binary import BinaryOracle
from tests.crossed.oracles.joint import JointOracle
from tests.crossed.oracles.marked import MarkedOracle
from tests.crossed.oracles.multilevel import MultilevelOracle
from tests.crossed.oracles.survival import SurvivalOracle

ORACLES = {
    bj.Joint: JointOracle,
    bj.JointBinary: BinaryOracle,
    bj.Survival: SurvivalOracle,
    bj.Multilevel: MultilevelOracle,
    bj.MarkedProcess: MarkedOracle,
}
