"""Numbers for the rows of a table, which equal rows share."""

import math

import torch
from torch import Tensor


def labels_of(X: Tensor, most: float = math.inf) -> Tensor:
    """They count up in the order of first appearance. Past `most` of them, the remaining columns are not looked at."""
    rows = torch.arange(len(X), device=X.device)
    labels = torch.zeros_like(rows)
    for x in X.detach().mT:
        distinct, labels = (labels * len(rows) + x.unique(return_inverse=True)[1]).unique(return_inverse=True)
        if len(distinct) == len(rows):
            return rows
        if len(distinct) > most:
            break
    return first_rows(labels)[labels].unique(return_inverse=True)[1]


def run_labels(X: Tensor, axis: int, most: float = math.inf) -> Tensor:
    """The same, for rows that differ only along one input."""
    return labels_of(X[:, [dim for dim in range(X.shape[1]) if dim != axis]], most)


def first_rows(labels: Tensor) -> Tensor:
    """The first row that has each label."""
    rows = torch.arange(len(labels), device=labels.device)
    return rows.new_zeros(int(labels.max()) + 1).scatter_reduce(0, labels, rows, "amin", include_self=False)
