"""Agreement between the ranks of a process group. Without a group, each function does the obvious."""

import io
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


def from_first_rank(decide: Callable[[], T], group: Group, device: torch.device | None = None) -> T:
    """What `decide` returns on the first rank, which alone calls it, so that rounding cannot set ranks apart.

    If the ranks pass their `device`, each gets on its own the tensors that the first had on its own.
    """
    if group is None:
        return decide()
    message: list[Any] = [None, None]
    if is_first := torch.distributed.get_rank(group) == 0:
        try:
            decided: Any = decide()
        except Exception as error:  # or the other ranks would wait for ever
            decided = error
        torch.save(decided, written := io.BytesIO())
        message = [str(device), written.getvalue()]
    torch.distributed.broadcast_object_list(message, group=group, group_src=0)
    if not is_first:  # The bytes are those of a process of the same program, as any object that ranks exchange is.
        decided = torch.load(io.BytesIO(message[1]), {message[0]: str(device)}, weights_only=False)
    if isinstance(decided, Exception):
        raise decided
    return decided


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
