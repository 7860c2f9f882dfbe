"""Some functions' tails for all ends at once, by operations that every exporter takes."""

import torch
from torch import Tensor, nn

from torchmaxmod.basis import functions
from torchmaxmod.paths.tails import Tails


class FrozenTails(nn.Module):
    """The buffers that are not listed here have a row for each of the `E` ends, and are as in `Tail`.

    `slopes` and `rates` have one for each end and each of the `S` functions.

    Attributes:
        local: The slope at each end as a function on the grids, `size x (E S)`.
        directions: The change of the inputs for a distance of 1, `E x D`.
        waves: The rate, the phase and the `S` sizes of each sinusoid.
        owners: The end that each sinusoid is of.
    """

    dims: Tensor
    ends: Tensor
    units: Tensor
    drifts: Tensor
    nodes: Tensor
    slopes: Tensor
    rates: Tensor
    local: Tensor
    directions: Tensor
    waves: Tensor
    owners: Tensor
    limits: Tensor

    def __init__(self, tables: dict[str, Tensor]) -> None:
        super().__init__()
        for name, table in tables.items():
            self.register_buffer(name, table.detach().clone())
        self.has_local, self.has_waves = bool(self.rates.any()), bool(len(self.owners))

    @classmethod
    def of(cls, tails: Tails) -> "FrozenTails":
        each, problem = [tails.at(dim, side) for dim in tails.dims for side in (0, 1)], tails.solution.problem
        like, scale = problem.domain, problem.scale
        dims, ends, units, drifts = like.new_tensor([[t.dim, t.end, t.unit, t.drift] for t in each]).mT[..., None]
        seasons = [(place, tail.waves) for place, tail in enumerate(each) if tail.waves is not None]
        waves = [torch.cat([w.rates[None], w.phases[None], scale * w.sizes]) for _, w in seasons]
        tables = {
            "dims": dims[:, 0].long(),
            "ends": ends,
            "units": units,
            "drifts": drifts,
            "nodes": torch.stack([tail.nodes for tail in each]),
            "slopes": scale * torch.cat([tail.slopes for tail in each]),
            "rates": torch.cat([tail.rates for tail in each]),
            "local": scale * torch.cat([functions.transfer(t.face, t.local, tails.basis.grids_only) for t in each]).mT,
            "directions": units * (dims == torch.arange(like.shape[1], device=like.device)),
            "waves": torch.cat([like.new_zeros(2 + len(tails.coefficients), 0), *waves], 1)[..., None],
            "owners": like.new_tensor([place for place, w in seasons for _ in w.rates]).long(),
            "limits": (tails.solution.system.loc + scale * like.new_tensor(tails.limits)).nan_to_num(),
        }
        return cls(tables)

    def distances(self, X: Tensor) -> Tensor:
        """How far `n x D` points lie past each end, `E x n`."""
        distances = (X.mT.index_select(0, self.dims) - self.ends) / self.units
        return distances.where(distances > 0, 0.0)

    def drift(self, distances: Tensor) -> Tensor:
        """How far past their ends the blocks without a grid see the points, `n x D`."""
        moves = self.drifts * (1 - (-distances / self.drifts.where(self.drifts > 0, 1.0)).exp())
        return moves.mT @ self.directions

    def forward(self, distances: Tensor, local: Tensor | None) -> Tensor:
        """What the tails add on the link's scale, `n x S`, where the slopes at the ends are `local`, `n x (E S)`."""
        weights, ends = self._weights(distances), self.nodes.shape[0]
        slopes, rates = (table.reshape(ends, -1, table.shape[1]).mT for table in (self.slopes, self.rates))
        values = weights.transpose(0, 1).flatten(1) @ slopes.flatten(0, 1)
        if local is not None:
            values = values + ((weights @ rates).transpose(0, 1) * local.unflatten(1, (ends, -1))).sum(1)
        if not self.has_waves:
            return values
        speeds, phases, sizes = self.waves[0], self.waves[1], self.waves[2:, :, 0]
        return values + (sizes @ (_cos(speeds * distances.index_select(0, self.owners) + phases) - _cos(phases))).mT

    def _weights(self, distances: Tensor) -> Tensor:
        """That of the slope at each node in the integral up to each distance, `E x n x nodes`."""
        past, widths = distances[..., None] - self.nodes[:, None], (self.nodes[:, 1:] - self.nodes[:, :-1])[:, None]
        inside = past[..., :-1].clamp_min(0).minimum(widths)
        later = inside * inside / (2 * widths)
        first = torch.cat([inside - later, past[..., -1:].clamp_min(0)], -1)
        return first + torch.cat([torch.zeros_like(later[..., :1]), later], -1)


def _cos(angles: Tensor) -> Tensor:
    """Some runtimes of ONNX have no cosine in float64, and all have its sine."""
    return (angles + torch.pi / 2).sin()
