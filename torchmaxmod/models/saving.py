"""What a saved model holds. A file that any release wrote must open in every later one."""

import dataclasses
import inspect
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.basis.state import read_basis
from torchmaxmod.constraints import SHAPES, landmarks, shapes
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.errors import FileFormatError, InputError, UnsupportedError
from torchmaxmod.families import FAMILIES
from torchmaxmod.gp.hyperparameters import Hyperparameters
from torchmaxmod.gp.noise import LearntLikelihood, given_likelihood
from torchmaxmod.models import files
from torchmaxmod.models.descriptions import build, describe
from torchmaxmod.models.files import File
from torchmaxmod.models.state import State
from torchmaxmod.problem.column_type import Column
from torchmaxmod.problem.columns import Columns
from torchmaxmod.problem.encoding import Encoded
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.output_axis import OutputAxis

_PARTS = ("constraints", "covar_module", "mean_module", "likelihood")


def save(
    kind: Any, file: File, state: State, modules: Hyperparameters, tensors: dict[str, Tensor], options: dict[str, Any]
) -> None:
    """Write the parts of a model of class `kind`, with further constructor `options`."""
    problem, rows, axis = state.problem, state.problem.rows, state.problem.output_axis
    if problem.group is not None:
        raise UnsupportedError("A sharded model holds one rank's rows only. Save its state_dict() or freeze().")
    content = {
        "train_X": rows.X,
        "train_Y": rows.y,
        "train_Yvar": rows.variances,
        "sizes": rows.sizes,
        "censoring": rows.sides,
        "train_gradients": rows.gradients,
        "groups": rows.groups,
        "columns": [dataclasses.astuple(column) for column in problem.columns.types],
        "domain_given": problem.domain_given,
        "has_knots": state.has_knots,
        "names": problem.columns.names and list(problem.columns.names),
        "keys": problem.columns.keys,
        "takes_gaps": problem.columns.takes_gaps,
        "periods": dict(problem.columns.periods),
        "stated_ends": problem.stated_ends,
        "output_axis": axis
        and {"values": axis.values, "seen": axis.seen, "names": axis.columns.names, "keys": axis.columns.keys},
        "spread": problem.spread,
        "options": options,
        "constraints": describe_constraints(problem.constraints),
        "constraint_names": repr(list(problem.constraints)),
        "covar_module": describe(modules.covar_module),
        "mean_module": describe(modules.mean_module),
        "likelihood": _describe_likelihood(modules.likelihood, rows),
        "frozen": [name for name, parameter in modules.named_parameters() if not parameter.requires_grad],
        "state": dict(tensors),
    }
    files.write(
        file,
        content,
        lambda read: (
            None if any(read[name] is None for name in _PARTS) else _built(kind, read, torch.device("cpu"), {})
        ),
    )


def load(kind: Any, path: File, device: torch.device, given: dict[str, Any]) -> Any:
    """Build a model of class `kind` from a file, taking the `given` parts in place of the file's."""
    if unknown := set(given) - {*_PARTS, "solver"}:
        raise InputError(f"load does not take {sorted(unknown)}. It takes {', '.join(_PARTS)} and solver.")
    return _built(kind, files.read(path), device, given)


def _built(kind: Any, content: dict[str, Any], device: torch.device, given: dict[str, Any]) -> Any:
    builders: dict[str, Any] = dict(zip(_PARTS, (build_constraints, build, build, _build_likelihood), strict=True))
    # Options that only another class has, such as MaxModGP's, do not change what the model predicts.
    taken = inspect.signature(kind.__init__).parameters
    passed_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    arguments = {name: value for name, value in content["options"].items() if name in taken or passed_on} | given
    if arguments.get("basis") is not None:
        arguments["basis"] = read_basis(dict(arguments["basis"]), "", [])
    for name in (name for name in _PARTS if name not in given):
        if content[name] is None:
            held = f" It was saved with {content['constraint_names']}." * (name == "constraints")
            raise FileFormatError(f"A file cannot hold your own {name}. Pass it again: load(path, {name}=...).{held}")
        with torch.device(device):
            arguments[name] = builders[name](content[name])
    state = content["state"]
    X, family = content["train_X"].to(device), arguments.get("family", "gaussian")
    types = content.get("columns", [("untyped",)] * X.shape[1])  # format 1 has no types
    columns = Columns(
        tuple(Column(*parts) for parts in types),
        content["names"] and tuple(content["names"]),
        content.get("keys"),
        content.get("takes_gaps", False),  # from format 8 on, as are the periods
        content.get("periods", {}),
    )
    arguments.setdefault("noise", "auto" if family == "auto" else "constant")  # not in formats 1 to 5
    for point in arguments["constraints"] if "constraints" not in given else ():
        if isinstance(point, landmarks.Through):
            point.x = (landmarks.Face if isinstance(point.x, dict) else landmarks.Codes)(point.x)
    if family in FAMILIES and (size_name := FAMILIES[family].size_name):
        arguments[size_name] = content["sizes"]
    for name in ("censoring", "train_gradients", "groups"):  # from formats 6, 7 and 10 on
        if content.get(name) is not None:
            arguments[name] = content[name]
    model = kind(
        Encoded(columns, X), content["train_Y"], train_Yvar=content["train_Yvar"], domain=state["domain"], **arguments
    )
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise FileFormatError(f"The modules passed to load differ from the saved ones: {error}") from error
    problem = dataclasses.replace(
        model.problem,
        columns=columns,
        domain_given=content["domain_given"],
        stated_ends=content.get("stated_ends", ()),
        spread=content["spread"],
        output_axis=_output_axis(content.get("output_axis"), columns, device),  # from format 9 on
        standardize=content["options"].get("standardize", True),
    )
    model.state = dataclasses.replace(model.state, problem=problem, has_knots=content["has_knots"])
    for name in content.get("frozen", ()):
        model.get_parameter(name).requires_grad_(False)
    return model.eval()


def _output_axis(stored: dict[str, Any] | None, long: Columns, device: torch.device) -> OutputAxis | None:
    if stored is None:
        return None
    columns = Columns(long.types[:-1], stored["names"], stored["keys"], long.takes_gaps)
    return OutputAxis(columns, stored["values"], stored["seen"]).map(lambda tensor: tensor.to(device))


def describe_constraints(constraints: Constraints) -> list[dict[str, Any]] | None:
    known = [c for c in constraints if isinstance(c, shapes.BuiltIn) and type(c) in SHAPES.values()]
    described = [{"class": type(c).__name__, "dims": list(c.dims), "options": c.options()} for c in known]
    return described if len(known) == len(constraints) else None


def build_constraints(described: list[dict[str, Any]]) -> list[shapes.BuiltIn]:
    return [SHAPES[item["class"]](*item["dims"], **item["options"]) for item in described]


def _describe_likelihood(likelihood: gpytorch.likelihoods.Likelihood, rows: Observations) -> dict[str, Any] | None:
    if rows.variances is not None:
        return {"class": "train_Yvar"}
    if type(likelihood) is LearntLikelihood:
        return {"class": "learnt", "weights": likelihood.noise_covar.weights}
    if type(likelihood) is gpytorch.likelihoods.FixedNoiseGaussianLikelihood and not likelihood.second_noise_covar:
        return {"class": "given", "variances": likelihood.noise}
    return describe(likelihood)


def _build_likelihood(described: dict[str, Any]) -> gpytorch.likelihoods.Likelihood | None:
    if described["class"] == "train_Yvar":
        return None
    if described["class"] == "learnt":
        return LearntLikelihood(torch.ones((), dtype=torch.float64), described["weights"])
    return given_likelihood(described["variances"]) if described["class"] == "given" else build(described)
