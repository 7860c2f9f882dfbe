"""A model's arguments from the data set and the options that Ax hands over, after its own transforms."""

from typing import Any

from torch import Tensor

from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.constraints.landmarks import Through
from torchmaxmod.constraints.shapes import BuiltIn, built_in
from torchmaxmod.errors import ConstraintError, UnsupportedError
from torchmaxmod.families import named

LEAST_NOISE = 1e-6  # As a share of var(y): GPyTorch's floor for known noise, which Ax's users are used to.
STEP = "step"  # the column that Ax adds once trials report a progression
ONE_HOT = "_OH_PARAM_"  # how Ax marks the columns that it makes of a choice


def arguments_for(training_data: Any, inputs: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The `inputs` that BoTorch has taken from the data set, with the `options` in its units and by its numbers."""
    Y, units = training_data.Y, options.pop("units", None)
    shapes = as_constraints(options.get("constraints"))
    scaled = [shape for shape in built_in(shapes) if shape.has_units]
    if units is not None:
        options["constraints"] = [c.in_units(*units) if isinstance(c, BuiltIn) else c for c in shapes]
    elif scaled and len(Y) > 1 and abs(Y.mean()) < 1e-6 and min(abs(Y.std(correction=k) - 1) for k in (0, 1)) < 1e-6:
        raise UnsupportedError(
            f"{scaled[0]} is in the metric's units, but Ax has standardised the metric. Leave StandardizeY, "
            "Winsorize and BilogY out of its transforms."
        )
    names = list(training_data.feature_names)
    if isinstance(variances := inputs.get("train_Yvar"), Tensor):  # As in Ax's own model, no row is exact.
        inputs["train_Yvar"] = variances.clamp_min(LEAST_NOISE * (float(Y.var(correction=0)) or 1.0))
        if not (variances.any() or any(family.is_conjugate for family in named(options.get("family", "auto")))):
            del inputs["train_Yvar"]  # An SEM of 0 then says that a count is as it was counted.
    options.pop("fidelity_features", None)  # A fidelity is an input like any other.
    if "categorical_features" in options:
        options["cat_dims"] = options.pop("categorical_features")
    if "constraints" in options:
        options["constraints"] = [
            _by_number(shape, names, training_data.X) for shape in as_constraints(options["constraints"])
        ]
    return {**inputs, **options}


def _by_number(constraint: ShapeConstraint, names: list[str], X: Tensor) -> ShapeConstraint:
    """Ax drops fixed parameters and expands choices, so only a name says which input is meant."""
    if not isinstance(constraint, BuiltIn):
        return constraint
    if isinstance(constraint, Through):
        point = constraint.x
        if isinstance(point, dict) and STEP in names and STEP not in point:  # It is meant of a finished trial.
            point = point | {STEP: float(X[:, names.index(STEP)].max())}
        return constraint.at(constraint.at(point).in_order(names))
    for dim in constraint.dims:
        if isinstance(dim, str) and dim not in names:
            raise ConstraintError(f"{constraint} names {dim!r}, but the model's inputs are {names}.")
        if not isinstance(dim, str) and any(ONE_HOT in name for name in names):
            raise ConstraintError(f"Ax has turned the parameters into {names}, so name the input of {constraint}.")
    return constraint.with_dims([names.index(dim) if isinstance(dim, str) else dim for dim in constraint.dims])
