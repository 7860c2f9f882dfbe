"""Sets up a client, with constraints that name its parameters and metrics."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from ax.adapter.registry import MBM_X_trans
from ax.adapter.transforms.derelativize import Derelativize
from ax.api.client import Client
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct as Plan
from ax.core.parameter import ChoiceParameter, RangeParameter
from ax.generation_strategy.center_generation_node import CenterGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.utils import ModelConfig

from torchmaxmod.ax.transforms import StandardizeKeepingShapes, WinsorizeWithoutShapes
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.constraints.base import ShapeConstraint
from torchmaxmod.constraints.checks import as_constraints
from torchmaxmod.constraints.landmarks import Periodic, Through
from torchmaxmod.constraints.shapes import Bounded, BuiltIn
from torchmaxmod.errors import ConstraintError, InputError
from torchmaxmod.models.saving import describe_constraints

SOBOL_NODE, MODEL_NODE = "Sobol", "MBM"  # as Ax names them


def configure(
    client: Client,
    constraints: Mapping[str, Sequence[ShapeConstraint]],
    *,
    families: Mapping[str, str] | None = None,
    initialization_budget: int | None = None,
    seed: int | None = None,
) -> None:
    """Make `client` model some metrics with `MaxModGP`. Call it after `configure_optimization`.

    What `configure_generation_strategy` has set before is kept, such as `torch_device` and `initialize_with_center`.
    All other metrics keep Ax's default model. No metric gets Ax's `BilogY`, whose effect depends on the units, and
    those with a shape are not winsorised either, so that bounds and curvature keep their meaning.

    Args:
        client: With its experiment configured.
        constraints: For each metric that has a shape, constraints that name parameters, in the user's units.
        families: For some of those metrics, a family other than `"gaussian"`.
        initialization_budget: The number of trials before the models take over; by default as it was.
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
        config = ModelConfig(botorch_model_class=MaxModGP, model_options=options, name="MaxModGP")
        configs[experiment.metrics[metric].signature] = [config]
    strategy = _strategy_of(client, initialization_budget, seed)
    [spec] = strategy.nodes_by_name[MODEL_NODE].generator_specs
    surrogate = spec.generator_kwargs["surrogate_spec"]
    spec.generator_kwargs["surrogate_spec"] = dataclasses.replace(surrogate, metric_to_model_configs=configs)
    spec.generator_kwargs["transforms"] = [*MBM_X_trans, Derelativize, WinsorizeWithoutShapes, StandardizeKeepingShapes]
    configs_of_transforms = spec.generator_kwargs["transform_configs"]
    configs_of_transforms[WinsorizeWithoutShapes.__name__] = configs_of_transforms.get("Winsorize", {})
    if any(isinstance(c, Periodic) for shape in constraints.values() for c in as_constraints(shape)):
        spec.generator_kwargs["expand_model_space"] = False  # to hold a stray trial, which would stretch the period
    client.set_generation_strategy(strategy)


def _strategy_of(client: Client, budget: int | None, seed: int | None) -> GenerationStrategy:
    """A copy of what `configure_generation_strategy` has set, or else Ax's default; with any other budget and seed."""
    earlier = client._maybe_generation_strategy  # noqa: SLF001 - Ax has no public way to it
    nodes = {} if earlier is None else earlier.clone_reset().nodes_by_name
    if MODEL_NODE not in nodes:
        return choose_generation_strategy(Plan(initialization_budget=budget, initialization_random_seed=seed))
    if budget is not None:
        has_centre = any(isinstance(node, CenterGenerationNode) for node in nodes.values())
        plan = Plan(initialization_budget=budget, initialize_with_center=has_centre)
        if sobol := nodes.get(SOBOL_NODE):
            plan = dataclasses.replace(
                plan,
                initialization_random_seed=sobol.generator_specs[0].generator_kwargs.get("seed"),
                use_existing_trials_for_initialization=sobol.transition_criteria[0].use_all_trials_in_exp,
                allow_exceeding_initialization_budget=not sobol.pausing_criteria,
            )
        nodes = choose_generation_strategy(plan).nodes_by_name | {MODEL_NODE: nodes[MODEL_NODE]}
    if seed is not None and SOBOL_NODE in nodes:
        nodes[SOBOL_NODE].generator_specs[0].generator_kwargs["seed"] = seed
    return GenerationStrategy(nodes=copy.deepcopy(list(nodes.values())), name=earlier.name)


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
    # Ax calls every choice of two values ordered, so a pair of names counts only where the constraint names it.
    implied = [name for name in ordered if parameters[name].is_numeric or len(parameters[name].values) > 2]
    if constraint.names_all and not (constraint.dims or implied):
        raise ConstraintError(f"{constraint} has no ordered parameter to apply to. Name the one that it is for.")
    for name in constraint.x if isinstance(constraint, Through) else constraint.dims or implied:
        if name not in ordered:
            raise ConstraintError(f"{constraint} must name ordered parameters that vary: {ordered}, not {name!r}.")
        parameter = parameters[name]
        warped = getattr(parameter, "log_scale", False) or getattr(parameter, "logit_scale", False)
        if (warped or not parameter.is_numeric) and not constraint.by_order:
            raise ConstraintError(
                f"Ax changes the scale of {name!r}, where {constraint} would mean something else. Give it a linear "
                "scale, or state Increasing or Decreasing for its whole range."
            )
    return constraint.with_dims(constraint.dims or implied * constraint.names_all)
