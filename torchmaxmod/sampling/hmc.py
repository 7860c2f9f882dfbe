"""Exact Hamiltonian Monte Carlo for a standard normal within constraints (Pakman and Paninski, 2014)."""

import torch
from torch import Tensor

from torchmaxmod.sampling.faces import Faces


def travel(
    active: Faces, offsets: Tensor, z: Tensor, velocity: Tensor, duration: Tensor, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Follow `z cos t + v sin t` for each chain's `duration`, below π, reflecting where `normals @ z + offsets` is 0.

    Only the constraints' coordinates are tracked, so a bounce costs one row of their Gram matrix. The
    motion is linear, so the end point is the free path plus the effect of each bounce's impulse.

    Returns:
        The end points, the velocities there, and each chain's number of bounces. A chain that reaches `most` has not
        finished, and its end point must be discarded.
    """
    end = z * duration.cos()[:, None] + velocity * duration.sin()[:, None]
    heading, bounces = velocity * duration.cos()[:, None] - z * duration.sin()[:, None], torch.zeros_like(duration)
    if not len(active):
        return end, heading, bounces
    a, b, c = z @ active.normals.mT, velocity @ active.normals.mT, offsets
    gram, impulses, left = active.gram(), a.new_zeros(*a.shape, 2), duration[:, None]
    chains = torch.arange(len(z), device=z.device)
    for step in range(0, most, 4):
        effects, lefts, hits, moving = [], [], [], []
        for _ in range(min(4, most - step)):  # reading a flag waits for the device, so do it rarely
            rate, hit = _first_hit(a, b, c)
            time = torch.minimum(2 * rate.reciprocal().atan(), left)
            moving.append(time < left)
            left = left - time
            cos, sin = time.cos(), time.sin()
            a, b = (a * cos).addcmul_(b, sin), b.mul_(cos).addcmul_(a, sin, value=-1)
            impulse = b.gather(1, hit).clamp_max_(0).mul_(moving[-1])
            b.addcmul_(gram.index_select(0, hit[:, 0]), impulse, value=-2)
            effects.append(impulse)
            lefts.append(left)
            hits.append(hit)
        rest = torch.cat(lefts, 1)
        turns = -2 * torch.cat(effects, 1)[..., None] * torch.stack([rest.sin(), rest.cos()], 2)
        impulses.index_put_((chains[:, None], torch.cat(hits, 1)), turns, accumulate=True)
        bounces.index_add_(0, chains, torch.cat(moving, 1).sum(1).to(bounces))
        going = moving[-1][:, 0]
        if not going.all():
            chains, a, b, left = chains[going], a[going], b[going], left[going]
            if not len(chains):
                break
    moved, turned = impulses.permute(2, 0, 1).contiguous() @ active.normals
    return end + moved, heading + turned, bounces


def _first_hit(a: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """`1 / tan(t/2)` for each chain's next crossing of `a cos t + b sin t + c = 0`, and its constraint.

    With `w = 1 / tan(t/2)` the equation is `s w² + 2bw - e = 0`, where `s = a + c` and `e = a - c`.
    Its larger root is the first exit. Each sign of `b` has a form free of cancellation, so the constraint
    just left, where `s = 0` and `b > 0`, gives its true next hit and not `t = 0`.
    """
    slack, excess = (a + c).clamp_min_(1e-300), a - c
    square = (b * b).addcmul_(slack, excess)
    closing = (square > 0).logical_and_(b < 0)  # a constraint out of reach has e < 0, so the other form rules it out
    root = square.clamp_min_(1e-300).sqrt_().add_(b.abs())  # the root of a negative number is slow
    rate, hit = torch.where(closing, root / slack, excess.div_(root)).max(1, keepdim=True)
    return rate.clamp_min_(1e-300), hit
