"""Which pairs of inputs interact, by the joint pilot."""

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Block
from torchmaxmod.gp.pilot import Trained

PAIRS_OF_ROWS = 64  # So many give a mean square to about a fifth of itself, which is enough to rank by.
LEAST_SHARE = 0.05  # Of the noise that one coefficient fits.


def interaction_variances(joint: Trained) -> dict[Block, float]:
    """The variance of the interaction of each two inputs in the joint pilot's mean, the strongest first.

    It is a quarter of the mean squared mixed difference between pairs of rows. The kernel is a product over the inputs,
    so giving a row another's value of one input changes one factor, and all pairs of inputs take one matrix product.
    """
    layout, data, gaussian = joint.layout, joint.data, joint.gaussian
    seen, block = gaussian.rows, gaussian.prior.factors[0]  # `seen` is `data`, with any slopes as further rows.
    # The mean is the kernel's rows times this.
    dual = seen.own_errors(seen.y - gaussian.observed()) * seen.weights / gaussian.noise
    seen_features = seen.factors(layout, [dims for dims, _ in block])
    features = [
        (data.features(layout, dims), matrix @ own.mT) for (dims, matrix), own in zip(block, seen_features, strict=True)
    ]
    rows = torch.arange(min(PAIRS_OF_ROWS, data.count), device=data.y.device)

    def kernels(at: Tensor) -> Tensor:
        """Each input's kernel, as `at x inputs x seen`. It is never zero, since it is divided by."""
        stack = torch.stack([part[at] @ table for part, table in features], 1)
        return stack.where(stack != 0, 1e-30)

    here = kernels(rows)
    changes = 1 - kernels((rows + data.count // 2) % data.count) / here
    # The mixed difference in inputs i and j is the sum, over `seen`, of dual * kernel * changes[i] * changes[j].
    differences = (changes * (dual * here.prod(1))[:, None]) @ changes.mT
    sizes = (differences.square().mean(0) / 4).tolist()
    # One coefficient fits noise worth `noise / count`, so an interaction far below that is the prior's doing.
    dims, least = layout.active_dims, LEAST_SHARE * joint.pilot.noise / data.count
    ranked = sorted(((sizes[i][j], dims[j], dims[i]) for i in range(len(dims)) for j in range(i)), reverse=True)
    return {(first, second): size for size, first, second in ranked if size > least}
