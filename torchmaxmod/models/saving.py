"""The file format. A file that any release wrote must open in every later one."""

import dataclasses
import hashlib
import os
import uuid
from pathlib import Path
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchmaxmod.constraints import shapes
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.errors import FileFormatError, InputError, UnsupportedError
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.noise import LearntLikelihood, given_likelihood
from torchmaxmod.models.descriptions import build, describe
from torchmaxmod.models.hat_gp import State
from torchmaxmod.problem.column import Column
from torchmaxmod.problem.columns import Columns
from torchmaxmod.problem.families import SIZES
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.problem import Encoded

FORMAT = "torchmaxmod"
VERSION = 2

_SHAPES = {
    kind.__name__: kind
    for kind in (shapes.Increasing, shapes.Decreasing, shapes.Convex, shapes.Concave, shapes.Slope, shapes.Bounded)
}
_PARTS = ("constraints", "covar_module", "mean_module", "likelihood")


def save(
    path: str | os.PathLike, state: State, modules: Hyperparameters, tensors: dict[str, Tensor], options: dict[str, Any]
) -> None:
    """Write a model's parts, with further constructor `options`, so that `path` is never left half written."""
    problem, rows = state.problem, state.problem.rows
    if problem.group is not None:
        raise UnsupportedError("A sharded model holds one rank's rows only. Save its state_dict() or freeze().")
    content = _on_cpu(
        {
            "train_X": rows.X,
            "train_Y": rows.y,
            "train_Yvar": rows.variances,
            "sizes": rows.sizes,
            "columns": [dataclasses.astuple(column) for column in problem.columns.types],
            "domain_given": problem.domain_given,
            "has_knots": state.has_knots,
            "names": problem.columns.names and list(problem.columns.names),
            "spread": problem.spread,
            "options": options,
            "constraints": _describe_constraints(problem.constraints),
            "constraint_names": repr(list(problem.constraints)),
            "covar_module": describe(modules.covar_module),
            "mean_module": describe(modules.mean_module),
            "likelihood": _describe_likelihood(modules.likelihood, rows),
            "state": dict(tensors),
        }
    )
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist. Create it first.")
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with open(scratch, "xb") as file:
            torch.save({"format": FORMAT, "version": VERSION, "digest": _digest(content), "content": content}, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def load(kind: Any, path: str | os.PathLike, device: torch.device, given: dict[str, Any]) -> Any:
    """Build a model of class `kind` from a file, taking the `given` parts in place of the file's."""
    if unknown := set(given) - {*_PARTS, "solver"}:
        raise InputError(f"load does not take {sorted(unknown)}. It takes {', '.join(_PARTS)} and solver.")
    content = _read(path)
    builders: dict[str, Any] = dict(zip(_PARTS, (_build_constraints, build, build, _build_likelihood), strict=True))
    arguments = {**content["options"], **given}
    for name in (name for name in _PARTS if name not in given):
        if content[name] is None:
            held = f" It was saved with {content['constraint_names']}." * (name == "constraints")
            raise FileFormatError(f"{path} cannot hold your own {name}. Pass it again: load(path, {name}=...).{held}")
        with torch.device(device):
            arguments[name] = builders[name](content[name])
    state = content["state"]
    X, family = content["train_X"].to(device), arguments.get("family", "gaussian")
    types = content.get("columns", [("untyped",)] * X.shape[1])  # format 1 has no types
    columns = Columns(tuple(Column(*parts) for parts in types), content["names"] and tuple(content["names"]))
    arguments.update({SIZES[family]: content["sizes"]} if family in SIZES else {})
    model = kind(
        Encoded(columns, X), content["train_Y"], train_Yvar=content["train_Yvar"], domain=state["domain"], **arguments
    )
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise FileFormatError(f"The modules passed to load differ from the saved ones: {error}") from error
    problem = dataclasses.replace(model.problem, domain_given=content["domain_given"], spread=content["spread"])
    model.state = State(problem, model.basis, content["has_knots"])
    return model.eval()


def _read(path: str | os.PathLike) -> dict[str, Any]:
    damaged = f"{path} is damaged, or is not a saved model. Restore it from a copy, or save the model again."
    with open(path, "rb") as file:
        try:
            stored = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # torch.load has no error type of its own
            raise FileFormatError(damaged) from error
    if not isinstance(stored, dict) or stored.get("format") != FORMAT or not isinstance(stored.get("version"), int):
        raise FileFormatError(f"{path} was not written by save. For a state dict, use load_state_dict.")
    if stored["version"] > VERSION:
        raise FileFormatError(
            f"{path} has format {stored['version']}, which is newer than {VERSION}. Upgrade torchmaxmod."
        )
    if stored.get("digest") != _digest(stored.get("content")):
        raise FileFormatError(damaged)
    return stored["content"]


def _digest(value: Any) -> str:
    """A checksum, since torch.load reads a tensor with flipped bits without complaint."""
    if isinstance(value, Tensor):
        array = value.detach().contiguous().numpy()
        data = f"{array.dtype.name}{array.shape}".encode() + array.tobytes()
    elif isinstance(value, dict):
        data = _digest(list(value.items())).encode()
    else:
        data = ("".join(map(_digest, value)) if isinstance(value, list | tuple) else repr(value)).encode()
    return hashlib.sha256(data).hexdigest()


def _on_cpu(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on_cpu(item) for key, item in value.items()}
    return value.detach().cpu().clone() if isinstance(value, Tensor) else value


def _describe_constraints(constraints: Constraints) -> list[dict[str, Any]] | None:
    known = [c for c in constraints if isinstance(c, shapes.BuiltIn) and type(c) in _SHAPES.values()]
    described = [{"class": type(c).__name__, "dims": list(c.dims), "options": c.options()} for c in known]
    return described if len(known) == len(constraints) else None


def _build_constraints(described: list[dict[str, Any]]) -> list[shapes.BuiltIn]:
    return [_SHAPES[item["class"]](*item["dims"], **item["options"]) for item in described]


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
