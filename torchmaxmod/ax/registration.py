"""What importing `torchmaxmod.ax` adds to Ax: entries in its registries for storage, and two patches."""

import json
from typing import Any

from ax.generators.torch.botorch_modular import surrogate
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

# These check for a Gaussian by name, with no hook, and then read only its mean and its variance.
for _module, _what in ((derivative_measures, "sensitivity analysis"), (surrogate, "selection of models")):
    if is_as_expected(vars(_module).get("GPyTorchPosterior") is GPyTorchPosterior, f"Ax's {_what}"):
        vars(_module)["GPyTorchPosterior"] = GPyTorchPosterior | DrawnPosterior
