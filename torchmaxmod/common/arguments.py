"""Conversion and validation of what users pass in."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmaxmod.errors import InputError


def as_tensor(value: Any, name: str, device: torch.device | None = None, dates: bool = False) -> Tensor:
    """Turn a tensor, array or list into a real tensor, keeping a float type and any graph. Masked entries become NaN.

    Only with `dates` are those taken, as bare counts of their unit.
    """
    if not isinstance(value, Tensor):
        try:
            if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
                value = torch.stack(list(value))
            else:
                array = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
                if array.dtype.kind in "Mm" and not dates:
                    raise TypeError("it holds dates or durations.")
                kept = array.dtype in (np.float16, np.float32) or array.dtype.kind == "c"
                value = torch.from_numpy(np.array(array, dtype=None if kept else np.float64, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if value.is_complex():
        raise InputError(f"{name} is complex. Pass real numbers.")
    return (value if value.is_floating_point() else value.double()).to(device=device)


def check_finite(value: Tensor, name: str, row_dims: int = 1) -> None:
    """Refuse NaN and inf, naming the first bad row; the first `row_dims` axes count rows."""
    if not value.isfinite().all():
        where = (~value.isfinite()).nonzero()[0].tolist()
        row = where[0] if row_dims == 1 else tuple(where[:row_dims])
        place = f" in row {row}" if row_dims else ""
        bad = str(value[tuple(where)].item()).replace("nan", "NaN")
        raise InputError(f"{name} has {bad}{place}. Drop that row or fill it in.")


def as_column(value: Any, name: str, X: Tensor) -> Tensor:
    """One finite float64 value for each row of `X`, given as `n` or `n x 1`."""
    column = as_tensor(value, name, X.device).double()
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        curves = ' If each row is a curve, give ConstrainedGP output_axis=("t", times).' * (name == "train_Y")
        raise InputError(
            f"{name} must be n or n x 1, not {tuple(column.shape)}. Fit one model for each output.{curves}"
        )
    if len(column) != len(X):
        raise InputError(
            f"{name} has {len(column)} rows and train_X has {len(X)}, so row {min(len(column), len(X))} "
            "has no partner. Pass one value for each row."
        )
    check_finite(column, name)
    return column


def as_table(X: Tensor) -> Tensor:
    """Training inputs as float64 `n x D`; a vector counts as one input."""
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2:
        raise InputError(f"train_X must be n x D, not {tuple(X.shape)}. MAPLayer takes batches of problems.")
    if not X.numel():
        remedy = "Pass at least one input; if it came from a file, check the separator." if len(X) else "Pass some."
        raise InputError(f"train_X has no {'columns' if len(X) else 'rows'}. {remedy}")
    return X.double()


def as_variances(value: Any, name: str, X: Tensor) -> Tensor:
    """A noise variance for each row of `X`; one number stands for all rows."""
    given = as_tensor(value, name, X.device)
    variances = as_column(given.expand(len(X)) if given.ndim == 0 else given, name, X)
    if (variances < 0).any():
        row = int((variances < 0).nonzero()[0])
        raise InputError(f"{name} is negative in row {row}. Pass variances, with 0 for an exact value.")
    return variances


def as_amounts(value: Any, name: str, X: Tensor) -> Tensor:
    """Finite numbers of at least 0 that broadcast to the `... x D` points."""
    amounts, shape = as_tensor(value, name, X.device).double(), X.shape[:-1]
    fits = amounts.ndim <= len(shape) and all(
        a in (1, b) for a, b in zip(amounts.shape[::-1], shape[::-1], strict=False)
    )
    if not fits or not ((amounts >= 0) & (amounts < math.inf)).all():
        raise InputError(f"{name} must be finite and at least 0: one number, or one for each of {tuple(shape)} points.")
    return amounts


def as_domain(value: Any, num_inputs: int, device: torch.device | None = None) -> Tensor:
    """A float64 `2 x D` box."""
    domain = as_tensor(value, "domain", device).detach().double().clone()
    domain = domain[:, None] if domain.shape == (2,) else domain
    if domain.shape != (2, num_inputs):
        raise InputError(f"domain must be 2 x {num_inputs}, lower limits then upper ones, not {tuple(domain.shape)}.")
    check_finite(domain, "domain")
    if (domain[0] >= domain[1]).any():
        dim = int((domain[0] >= domain[1]).nonzero()[0])
        raise InputError(
            f"domain is empty for input {dim}. Pass [lower limits, upper limits], each lower one below its upper one."
        )
    return domain


def check_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    """Refuse an option that is none of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def plain(value: Any) -> Any:
    """A scalar of NumPy or torch as a built-in one; anything else as it is."""
    return value.item() if isinstance(value, np.generic | np.ndarray | Tensor) and not value.ndim else value


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value := plain(value), bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_amount(value: Any, name: str) -> float:
    """A finite number of at least 0."""
    if not isinstance(value := plain(value), numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)
