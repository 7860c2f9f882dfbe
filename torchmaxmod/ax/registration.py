"""What importing `torchmaxmod.ax` adds to Ax: entries in its registries for storage, and one patch."""

import json
from typing import Any

from ax.storage.botorch_modular_registry import register_model
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform
from ax.utils.sensitivity import derivative_measures
from botorch.posteriors import GPyTorchPosterior

from torchmaxmod.ax.transforms import StandardizeKeepingShapes, WinsorizeWithoutShapes
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.botorch.patches import is_as_expected
from torchmaxmod.botorch.posterior import DrawnPosterior
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.models.saving import SHAPES, build_constraints, describe_constraints


def _encode(constraint: ShapeConstraint) -> dict[str, Any]:
    # As text, since Ax would take the lists and infinities inside for its own.
    return {"__type": "MaxModConstraint", "text": json.dumps(describe_constraints((constraint,)))}


register_model(MaxModGP)
register_transform(StandardizeKeepingShapes)
register_transform(WinsorizeWithoutShapes)
CORE_ENCODER_REGISTRY.update(dict.fromkeys(SHAPES.values(), _encode))
CORE_DECODER_REGISTRY["MaxModConstraint"] = lambda text: build_constraints(json.loads(text))[0]

# Ax's sensitivity analysis checks for this class by name, with no hook, and then reads only the mean.
if is_as_expected(vars(derivative_measures).get("GPyTorchPosterior") is GPyTorchPosterior, "Ax's sensitivity analysis"):
    vars(derivative_measures)["GPyTorchPosterior"] = GPyTorchPosterior | DrawnPosterior
