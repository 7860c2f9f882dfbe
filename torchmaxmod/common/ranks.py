"""Agreement between the ranks of a process group. Without a group, each function does the obvious."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmaxmod.common.types import Group

T = TypeVar("T")


def total(value: Tensor, group: Group) -> Tensor:
    """Sum `value` over the ranks, in place."""
    if group is not None:
        torch.distributed.all_reduce(value, group=group)
    return value


def from_first_rank(decide: Callable[[], T], group: Group) -> T:
    """What `decide` returns on the first rank, which alone calls it, so that rounding cannot set ranks apart."""
    if group is None:
        return decide()
    message: list[Any] = [None]
    if torch.distributed.get_rank(group) == 0:
        try:
            message = [decide()]
        except Exception as error:  # or the other ranks would wait for ever
            message = [error]
    torch.distributed.broadcast_object_list(message, group=group, group_src=0)
    if isinstance(message[0], Exception):
        raise message[0]
    return message[0]


def largest(value: Tensor, group: Group) -> Tensor:
    """The maximum of `value` over the ranks, in place."""
    if group is not None:
        torch.distributed.all_reduce(value, torch.distributed.ReduceOp.MAX, group=group)
    return value


def gathered(value: T, group: Group) -> list[T]:
    """The `value` of each rank."""
    values = [value] * (1 if group is None else torch.distributed.get_world_size(group))
    if group is not None:
        torch.distributed.all_gather_object(values, value, group=group)
    return values
