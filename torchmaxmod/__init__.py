"""Gaussian processes that are bounded, monotone or convex at every point."""

from torchmaxmod import errors
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.base import Rows, ShapeConstraint
from torchmaxmod.constraints.joint import Complements, Dominates, JointlyConcave, JointlyConvex, Substitutes
from torchmaxmod.constraints.landmarks import Periodic, Through, Unimodal
from torchmaxmod.constraints.shapes import Bounded, Concave, Convex, Curvature, Decreasing, Increasing, Slope
from torchmaxmod.fitting.assess import assess_shape
from torchmaxmod.fitting.deep_kernel import DeepKernelFit, DeepKernelGP
from torchmaxmod.fitting.fit import fit_maxmod
from torchmaxmod.fitting.likelihood import ConstrainedMarginalLogLikelihood
from torchmaxmod.fitting.scheduler import MaxMod
from torchmaxmod.gp.contradiction import Assessment
from torchmaxmod.gp.leave_one_out import LeaveOneOut
from torchmaxmod.kernels.modules import ProductMaternKernel
from torchmaxmod.layers.map_layer import MAPLayer
from torchmaxmod.layers.shape_layer import ShapeConstrainedLayer
from torchmaxmod.maxmod.history import History, Move, Round, Trial
from torchmaxmod.models.constrained_gp import ConstrainedGP
from torchmaxmod.models.crossing import Crossing
from torchmaxmod.models.posterior import Posterior
from torchmaxmod.models.report import ConstraintReport
from torchmaxmod.models.sensitivity import Sensitivity
from torchmaxmod.sampling.diagnostics import Diagnostics

__all__ = [
    "Assessment",
    "Bounded",
    "Complements",
    "Concave",
    "ConstrainedGP",
    "ConstrainedMarginalLogLikelihood",
    "ConstraintReport",
    "Convex",
    "Crossing",
    "Curvature",
    "Decreasing",
    "DeepKernelFit",
    "DeepKernelGP",
    "Diagnostics",
    "Dominates",
    "HatBasis",
    "History",
    "Increasing",
    "JointlyConcave",
    "JointlyConvex",
    "LeaveOneOut",
    "MAPLayer",
    "MaxMod",
    "Move",
    "Periodic",
    "Posterior",
    "ProductMaternKernel",
    "Round",
    "Rows",
    "Sensitivity",
    "ShapeConstrainedLayer",
    "ShapeConstraint",
    "Slope",
    "Substitutes",
    "Through",
    "Trial",
    "Unimodal",
    "assess_shape",
    "errors",
    "fit_maxmod",
]
