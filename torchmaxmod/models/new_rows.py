"""Rows that a user passes to a model that already has some."""

import dataclasses

import numpy as np
import torch

from torchmaxmod.common.types import Numbers, Table
from torchmaxmod.errors import InputError, UnsupportedError
from torchmaxmod.families import check_sizes
from torchmaxmod.problem.observations import Observations
from torchmaxmod.problem.output_axis import OutputAxis
from torchmaxmod.problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class NewRows:
    """The arguments of `set_train_data` or `add_data`."""

    X: Table | None
    y: Numbers | None
    train_Yvar: Numbers | None
    trials: Numbers | None
    exposure: Numbers | None
    censoring: Numbers | None
    train_gradients: Table | None
    groups: Table | None

    def in_place_of(self, problem: Problem, strict: bool) -> tuple[Observations, OutputAxis | None]:
        """All rows, with what is not given taken from the old ones; and the axis that describes them."""
        old = problem.rows
        if self.train_gradients is None and old.gradients is not None and not (self.X is None and self.y is None):
            raise InputError(
                "The old train_gradients are of the old rows. Pass new ones, with NaN where there is none."
            )
        if self.groups is None and old.groups is not None and self.X is not None and not strict:
            raise InputError("The old groups are of the old rows. Pass new ones, as groups=.")
        rows, axis = self._read(problem, old)
        if strict and len(rows.X) != len(old.X):
            raise InputError(
                f"The new train_X is {tuple(rows.X.shape)} and the old one {tuple(old.X.shape)}. "
                "Pass strict=False to change the number of rows."
            )
        return rows, axis

    def appended_to(self, problem: Problem) -> tuple[Observations, OutputAxis | None]:
        """The old rows and then these. An option that only one of the two has gets its default for the other."""
        if self.X is None or self.y is None:
            raise InputError("add_data takes the inputs and the targets of the new rows.")
        old, name = problem.rows, problem.family.size_name
        for option, known in {"train_Yvar": old.variances, name: old.sizes, "groups": old.groups}.items():
            if option and known is not None and getattr(self, option) is None:
                raise InputError(f"The model was built with {option}, so pass that of the new rows too.")
        new, axis = self._read(problem, None)
        new.check_for(problem.family, problem.link, problem.group)  # Here its message counts the new rows alone.
        if axis is not None and problem.output_axis is not None and axis.seen is not None:
            before = problem.output_axis.seen
            axis = dataclasses.replace(axis, seen=None if before is None else torch.cat([before, axis.seen]))
        return old.followed_by(new), axis

    def _read(self, problem: Problem, old: Observations | None) -> tuple[Observations, OutputAxis | None]:
        self._check_options(problem)
        given, axis, device = dict(vars(self)), problem.output_axis, problem.domain.device
        inputs = given.pop("X")
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        if inputs is None:
            X = problem.rows.X
            if axis is not None and axis.seen is not None and self.y is not None and np.ndim(self.y) == 2:
                raise InputError("New curves go with their inputs, so pass those too.")
        elif axis is None or axis.is_long(inputs, problem.columns):
            X, axis = problem.columns.rows(inputs, device), axis and dataclasses.replace(axis, seen=None)
        elif self.y is None:
            raise InputError("Under output_axis new inputs go with their curves, so pass those too.")
        else:
            axis, X, y, given = axis.long_rows(axis.columns.rows(inputs, device), given.pop("y"), **given)
            X, given["y"] = problem.columns.rows(X), y
        if old is not None:
            kept = {
                "y": old.y,
                "train_Yvar": old.variances,
                "censoring": old.sides,
                "groups": old.groups,
                problem.family.size_name: old.sizes,
            }
            given = {name: kept.get(name) if value is None else value for name, value in given.items()}
        gradients = problem.columns.gradients(given["train_gradients"], X)
        gradients = old.gradients if gradients is None and old is not None else gradients
        sizes = {name: given[name] for name in ("trials", "exposure")}
        rows = Observations.of(
            X, given["y"], given["train_Yvar"], sizes, given["censoring"], gradients, given["groups"]
        )
        if rows.exact is not None and problem.rows.exact is None and problem.output_axis is not None:
            raise UnsupportedError("output_axis does not go with exact rows. Give positive train_Yvar.")
        return rows, axis

    def _check_options(self, problem: Problem) -> None:
        old = problem.rows
        check_sizes(problem.family.name, {"trials": self.trials, "exposure": self.exposure})
        if self.train_Yvar is not None and old.variances is None:
            raise InputError("This model learns its noise. Build a new one to pass train_Yvar.")
        if self.censoring is not None and old.sides is None:
            raise InputError("This model was built without censoring. Build a new one to pass it.")
        if self.groups is not None and old.groups is None:
            raise InputError("This model was built without groups. Build a new one to pass them.")
        if self.train_gradients is not None and old.gradients is None:
            raise InputError("This model was built without train_gradients. Build a new one to pass them.")
