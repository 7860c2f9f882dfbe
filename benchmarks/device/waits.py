"""Counts how often the host must wait for a device."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Each reads a value, or gives a result whose shape depends on values.
READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount", "_linalg_check_errors"}


class Waits(TorchDispatchMode):
    """Lists the operations that read from a device, and the copies between it and the host."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        tensors = [leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)]
        remote = [tensor for tensor in tensors if not tensor.is_cpu]
        is_copy = name in ("_to_copy", "copy_") and len(remote) < len(tensors)
        is_masked = name == "index" and any(tensor.dtype == torch.bool for tensor in tensors[1:-1])
        if remote and (name in READS or is_copy or is_masked or name == "lift_fresh"):
            self.found.append(name)
        return result


def waits(function):
    with Waits() as mode:
        function()
    return mode.found
