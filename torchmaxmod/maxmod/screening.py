"""Cheap estimates from the residuals, which pick the few moves that are worth a QP each."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.inference.data import Data
from torchmaxmod.inference.prior import Prior
from torchmaxmod.maxmod.pilot import Pilot

MODES = 16  # how many shapes a new knot's values may take across the other inputs of its block


@dataclass(frozen=True)
class Scan:
    """Places for a new knot of one input, with what a knot at each would bring.

    Attributes:
        places: In the input's own units.
        change: The estimated mean squared change of the fit.
        gain: The estimated gain in fit, in nats.
        distance: To the nearest knot, as a share of the input's range.
        cell: The cell that each place is in.
    """

    places: Tensor
    change: Tensor
    gain: Tensor
    distance: Tensor
    cell: Tensor


class Scanner:
    """Regresses the residuals of one fit on what a new knot adds, shrunk by the prior.

    A knot at `t` adds its hat times any function of the block's other inputs. The prior variance of
    that addition is the variance of `f(t)` about the line between the neighbouring knots.
    """

    def __init__(self, pilot: Pilot, prior: Prior, data: Data, residuals: Tensor, freedom: float) -> None:
        self.pilot, self.prior, self.data, self.layout = pilot, prior, data, prior.layout
        self.pull = data.weights * residuals / pilot.noise
        self.precision = data.weights * (max(freedom, 1e-3) / data.count / pilot.noise)
        self._modes: dict[int, Tensor] = {}

    def scan(self, dim: int, places: Tensor) -> Scan:
        """Estimate all `places` at once."""
        knots, x = self.layout.knots[dim], self.data.X[:, dim, None]
        cell, position = self.layout.axes[dim].locate(places)
        left, right = knots[cell], knots[cell + 1]
        new = torch.minimum((x - left) / (places - left), (right - x) / (right - places)).clamp_min_(0)
        old = self.data.features(self.layout, (dim,))
        gram = old.mT @ old
        gram.diagonal().add_(1e-6)
        new = torch.addmm(new, old, torch.linalg.solve(gram, old.mT @ new), alpha=-1)  # what the old hats cannot do
        contrast = torch.cat(
            [-self.layout.axes[dim].features(places), torch.eye(len(places), dtype=x.dtype, device=x.device)], 1
        )
        low, high = self.pilot.domain[:, dim]
        effects = self.pilot.kernel.effects([dim], (torch.cat([knots, places])[None] - low) / (high - low))[0]
        variance = (contrast @ effects * contrast).sum(1).clamp_min(1e-300)[:, None]
        others, squares = self._others(dim), new.square()
        score = new.mT @ (self.pull[:, None] * others)
        step = score / (squares.mT @ (self.precision[:, None] * others.square()) + 1 / variance)
        change = (step.square() * others.square().mean(0)).sum(1) * squares.mean(0)
        distance = torch.minimum(places - left, right - places) / (high - low)
        return Scan(places, change, (score * step).sum(1) / 2, distance, cell)

    def _others(self, dim: int) -> Tensor:
        """The leading modes of the block's other inputs at the data, relative to their constant part."""
        block = self.layout.blocks[self.layout.block_of(dim)]
        product = self.data.y.new_ones(self.data.count, 1)
        for other in block:
            if other != dim:
                modes = self._modes_of(other)
                sizes = product.square().mean(0)[:, None] * modes.square().mean(0)
                top = sizes.flatten().topk(min(MODES, sizes.numel())).indices
                product = product[:, top // modes.shape[1]] * modes[:, top % modes.shape[1]]
        return product

    def _modes_of(self, dim: int) -> Tensor:
        if dim not in self._modes:
            index = self.layout.block_of(dim)
            block = self.layout.blocks[index]
            features, matrix = (self.data.features(self.layout, (dim,)), self.prior.factors[index][block.index(dim)][1])
            mass = features.mean(0).clamp_min(1e-6).sqrt()
            values, vectors = torch.linalg.eigh(mass[:, None] * matrix * mass)
            coupling = self.pilot.kernel.raw_coupling[list(block)].mean()
            roots = (values.clamp_min(0) * (coupling / len(block)).exp()).sqrt()
            self._modes[dim] = features @ (vectors * roots / mass[:, None])[:, -MODES:]
        return self._modes[dim]


def candidate_places(layout: Layout, dim: int, quantiles: Tensor, midpoints: bool, separation: float) -> Tensor:
    """The data's `quantiles`, and the middle of each cell, if far enough from the knots."""
    knots = layout.knots[dim]
    places = torch.cat([quantiles, (knots[:-1] + knots[1:]) / 2]) if midpoints else quantiles
    return apart_from(knots, places.unique(), separation)


def apart_from(knots: Tensor, places: Tensor, separation: float) -> Tensor:
    """The places inside the knots' range that keep the separation distance, a share of that range."""
    gap = (places[:, None] - knots).abs().amin(1)
    return places[(gap > 0) & (gap >= separation * (knots[-1] - knots[0])) & (places > knots[0]) & (places < knots[-1])]


def missed_structure(layout: Layout, data: Data, residuals: Tensor, pairs: bool) -> list[tuple[int, ...]]:
    """The inactive input, and the pair of inputs in different blocks, that the residuals clearly depend on."""
    X, pull = data.X.mT.contiguous(), residuals * data.weights
    ordered = X.sort().values
    ranks = (torch.searchsorted(ordered, X) + torch.searchsorted(ordered, X, right=True)).to(X) / data.count - 1
    waves = torch.stack([ranks, 3 * ranks**2 - 1, 5 * ranks**3 - 3 * ranks])  # Legendre, 3 x D x n
    waves = waves - waves.mean(2, keepdim=True)
    found: list[tuple[int, ...]] = []
    dims = range(len(X))
    home = torch.tensor([layout.block_of(d) if d in layout.knots else -1 - d for d in dims], device=X.device)
    alone = ((waves @ pull).square() / (waves.square() @ pull.square() + 1e-300)).sum(0) * (home < 0)
    if alone.max() > 14 + 2 * math.log(len(X)):
        found.append((int(alone.argmax()),))
    if pairs and len(X) <= 1000:
        flat = waves[:2].flatten(0, 1)
        scores = ((flat * pull) @ flat.mT).square() / ((flat * pull).square() @ flat.square().mT + 1e-300)
        together = scores.view(2, len(X), 2, len(X)).sum((0, 2)) * (home[:, None] != home)
        if together.max() > 14 + 4 * math.log(len(X)):
            found.append(tuple(sorted(divmod(int(together.argmax()), len(X)))))
    return found
