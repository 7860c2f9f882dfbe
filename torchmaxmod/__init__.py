"""Gaussian processes that are bounded, monotone or convex at every point."""

from torchmaxmod import errors
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.constraints.base import Rows, ShapeConstraint
from torchmaxmod.constraints.joint import Complements, Dominates, JointlyConcave, JointlyConvex, Substitutes
from torchmaxmod.constraints.landmarks import Periodic, Through, Unimodal
from torchmaxmod.constraints.shapes import Bounded, Concave, Convex, Curvature, Decreasing, Increasing, Slope
from torchmaxmod.fitting.assess import assess_shape
from torchmaxmod.fitting.fit import fit_maxmod
from torchmaxmod.fitting.scheduler import MaxMod
from torchmaxmod.kernels.modules import ProductMaternKernel
from torchmaxmod.layers.map_layer import MAPLayer
from torchmaxmod.layers.shape_layer import ShapeConstrainedLayer
from torchmaxmod.models.constrained_gp import ConstrainedGP

__all__ = [
    "Bounded",
    "Complements",
    "Curvature",
    "Dominates",
    "JointlyConcave",
    "JointlyConvex",
    "Periodic",
    "Substitutes",
    "Through",
    "Unimodal",
    "assess_shape",
    "Concave",
    "ConstrainedGP",
    "Convex",
    "Decreasing",
    "HatBasis",
    "Increasing",
    "MAPLayer",
    "MaxMod",
    "ProductMaternKernel",
    "Rows",
    "ShapeConstrainedLayer",
    "ShapeConstraint",
    "Slope",
    "errors",
    "fit_maxmod",
]
