"""Shape constraints in Ax, by the names of parameters and metrics. Importing this registers them for storage."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from ax.adapter.registry import MBM_X_trans
from ax.adapter.transforms.derelativize import Derelativize
from ax.api.client import Client
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.core.parameter import ChoiceParameter, RangeParameter
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.botorch_modular_registry import register_model
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.utils.sensitivity import derivative_measures
from botorch.posteriors import GPyTorchPosterior

from torchmaxmod.botorch import MaxModGP
from torchmaxmod.botorch.posterior import DrawnPosterior
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.constraints.joint import Complements, Substitutes
from torchmaxmod.constraints.landmarks import Periodic, Through, Unimodal
from torchmaxmod.constraints.shapes import Bounded, BuiltIn, Decreasing, Increasing
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.models.saving import SHAPES, build_constraints, describe_constraints

__all__ = ["configure"]

BY_ORDER = (Increasing, Decreasing, Unimodal, Complements, Substitutes)  # they mean the same on any increasing scale


def configure(
    client: Client,
    constraints: Mapping[str, Sequence[ShapeConstraint]],
    *,
    families: Mapping[str, str] | None = None,
    initialization_budget: int | None = None,
    seed: int | None = None,
) -> None:
    """Make `client` model some metrics with `MaxModGP`. Call it after `configure_optimization`.

    Ax's transforms of the metrics are left out, so that bounds and curvature keep their meaning.

    Args:
        client: With its experiment configured.
        constraints: For each metric that has a shape, constraints that name parameters, in the user's units.
        families: For some of those metrics, a family other than `"gaussian"`.
        initialization_budget: The number of trials before the models take over; by default Ax's choice.
        seed: Of those trials.
    """
    experiment, families = client._experiment, families or {}  # noqa: SLF001 - Ax has no public way to it
    if unknown := {*constraints, *families} - set(experiment.metrics):
        raise InputError(
            f"The experiment has no metric {sorted(unknown)[0]!r}, only {list(experiment.metrics)}. "
            "Call configure_optimization first."
        )
    configs = {}
    for metric in {**constraints, **families}:
        shape = [_checked(c, experiment.search_space.parameters) for c in as_constraints(constraints.get(metric))]
        if describe_constraints(tuple(shape)) is None:
            raise ConstraintError("Ax renumbers the inputs, so it takes the built-in constraints only.")
        options = {"constraints": shape, "family": families.get(metric, "gaussian")}
        configs[metric] = [ModelConfig(botorch_model_class=MaxModGP, model_options=options, name="MaxModGP")]
    plan = GenerationStrategyDispatchStruct(
        initialization_budget=initialization_budget, initialization_random_seed=seed
    )
    strategy = choose_generation_strategy(plan)
    [spec] = strategy.nodes_by_name["MBM"].generator_specs
    spec.generator_kwargs["surrogate_spec"] = SurrogateSpec([ModelConfig()], metric_to_model_configs=configs)
    spec.generator_kwargs["transforms"] = [*MBM_X_trans, Derelativize]
    if any(isinstance(c, Periodic) for shape in constraints.values() for c in as_constraints(shape)):
        spec.generator_kwargs["expand_model_space"] = False  # to hold a stray trial, which would stretch the period
    client.set_generation_strategy(strategy)


def _checked(constraint: ShapeConstraint, parameters: Mapping[str, Any]) -> ShapeConstraint:
    """With every input named, if it means the same after Ax's transforms of the parameters."""
    if not isinstance(constraint, BuiltIn) or isinstance(constraint, Bounded):
        return constraint
    if isinstance(constraint, Through) and not isinstance(constraint.x, dict):
        raise ConstraintError(f"Ax renumbers the inputs, so give the point of {constraint} as {{name: value}}.")
    ordered = [
        name
        for name, p in parameters.items()
        if isinstance(p, RangeParameter) or (isinstance(p, ChoiceParameter) and p.is_ordered and len(p.values) > 1)
    ]
    if isinstance(constraint, Through):
        varied = [name for name, p in parameters.items() if name in ordered or len(getattr(p, "values", ())) > 1]
        constraint.in_order(varied)  # refuses a point that leaves any out
    for name in constraint.x if isinstance(constraint, Through) else constraint.dims or ordered:
        if name not in ordered:
            raise ConstraintError(f"{constraint} must name ordered parameters that vary: {ordered}, not {name!r}.")
        parameter = parameters[name]
        warped = getattr(parameter, "log_scale", False) or getattr(parameter, "logit_scale", False)
        by_order = type(constraint) in BY_ORDER and not getattr(constraint, "on", None)
        if (warped or not parameter.is_numeric) and not by_order:
            raise ConstraintError(
                f"Ax changes the scale of {name!r}, where {constraint} would mean something else. Give it a linear "
                "scale, or state Increasing or Decreasing for its whole range."
            )
    return constraint.with_dims(constraint.dims or ordered * constraint.names_all)


def _encode(constraint: ShapeConstraint) -> dict[str, Any]:
    # As text, since Ax would take the lists and infinities inside for its own.
    return {"__type": "MaxModConstraint", "text": json.dumps(describe_constraints((constraint,)))}


register_model(MaxModGP)
# Ax's sensitivity analysis checks for this class by name, and then reads only the mean.
vars(derivative_measures)["GPyTorchPosterior"] = GPyTorchPosterior | DrawnPosterior
CORE_ENCODER_REGISTRY.update(dict.fromkeys(SHAPES.values(), _encode))
CORE_DECODER_REGISTRY["MaxModConstraint"] = lambda text: build_constraints(json.loads(text))[0]
