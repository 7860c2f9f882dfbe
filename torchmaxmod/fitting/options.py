"""The options of a search, as a model takes them."""

from typing import Any

from torchmaxmod.constraints.checks import needs_cubic
from torchmaxmod.errors import InputError
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.policy import DEFAULT, PAPER, Policy
from torchmaxmod.models.constrained_gp import ConstrainedGP


def policy_for(options: Options) -> Policy:
    return DEFAULT if options.tol is None else PAPER


def checked_options(model: ConstrainedGP, **given: Any) -> Options:
    """The options of `MaxMod`, checked for `model`."""
    if not isinstance(model, ConstrainedGP):
        raise InputError(
            f"This takes a ConstrainedGP, not a {type(model).__name__}. MaxMod also grows a ShapeConstrainedLayer, and "
            "a DeepKernelGP, whose finish fits it to all rows."
        )
    options = Options(solver=model.solver, **{"given_basis": model.state.has_knots, **given})
    if options.max_knots is not None and (size := model.basis.without_levels.size) > options.max_knots:
        raise InputError(f"The basis already has {size} knots. Raise max_knots, or start smaller.")
    for dim in range(model.problem.columns.count) if options.smooth is False else ():
        if constraint := needs_cubic(model.shape_constraints, dim):
            raise InputError(f'{constraint} needs cubic inputs, and smooth=False allows none. Use smooth="auto".')
    return options
