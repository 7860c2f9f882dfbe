"""A fitted function as a small module, with no solver behind it."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.cells import Cells
from torchmaxmod.basis.gridless import Gridless
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.modules import device_only
from torchmaxmod.constraints.landmarks import Periods, wrapped
from torchmaxmod.constraints.shapes import UNBOUNDED
from torchmaxmod.errors import InputError
from torchmaxmod.families.links import Link
from torchmaxmod.layers.base import basis_of, described
from torchmaxmod.layers.frozen_tails import FrozenTails
from torchmaxmod.paths.tails import Tails
from torchmaxmod.problem.columns import Columns


class Frozen(nn.Module):
    """Interpolates fixed coefficients. It has no data-dependent branch, so `torch.export` and ONNX take it.

    Args:
        layout: The knots.
        coefficients: `size`, or `outputs x size`, on the scale of `link`.
        limits: Bounds that the coefficients meet up to rounding: one pair, or one for each output.
        extrapolate: Continue the outer cells, instead of staying flat past the knots.
        link: The map from the outputs to that scale.
        columns: The encoder, if the model has categories or gaps.
        periods: Those of the inputs that wrap round.
        tails: Those of the function, if it has one output and goes on past the knots by its trend.
        stand_ins: For each input, the value for a gap that the encoder leaves.
    """

    coefficients: Tensor
    limits: Tensor
    period_table: Tensor
    reading: Tensor
    stand_ins: Tensor | None

    def __init__(
        self,
        layout: HatBasis,
        coefficients: Tensor,
        limits: Sequence[float] | Sequence[Sequence[float]],
        extrapolate: bool = False,
        link: Link = Link(),  # noqa: B008 - it is frozen
        columns: Columns | None = None,
        periods: Periods | None = None,
        tails: Tails | None = None,
        stand_ins: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.extrapolate, self.link, self.columns = extrapolate, link, columns
        coefficients = coefficients.detach().double().clone()
        periodic = coefficients.new_tensor([[dim, *ends] for dim, ends in (periods or {}).items()]).reshape(-1, 3)
        bounds = coefficients.new_tensor(UNBOUNDED if extrapolate else limits)
        # What no buffer holds. A state dict is refused if it was of a module that differs in that.
        types = columns and [(column.kind, column.levels) for column in columns.types], columns and columns.marked
        reading = zlib.crc32(repr((extrapolate, link.name, link.sign, types)).encode())
        tables = {
            "coefficients": coefficients,
            "limits": bounds.nan_to_num().reshape(-1, 2).mT.contiguous(),
            "period_table": periodic,
            "reading": torch.tensor(reading, device=coefficients.device),
        }
        for name, table in tables.items():
            self.register_buffer(name, table)
        self.register_buffer("stand_ins", None if stand_ins is None else stand_ins.clone())
        self.tails = FrozenTails.of(tails) if tails is not None and tails.dims else None
        self._lay_out(layout)

    def forward(self, X: Tensor) -> Tensor:
        """`... x D -> ...`, or `... x outputs`, in the float type of `X`."""
        if not isinstance(X, Tensor):
            raise InputError(f"A frozen model takes a tensor, not a {type(X).__name__}.")
        X = X if self.columns is None else self.columns.settled(X, "X", self.stand_ins is not None)
        table = self.coefficients.reshape(-1, self.coefficients.shape[-1]).mT
        periods: Any = {dim: self.period_table[place, 1:].unbind() for place, dim in enumerate(self.periodic)}
        points = wrapped(X.reshape(-1, X.shape[-1]).to(table.dtype), periods)
        points = points if self.stand_ins is None else points.where(~points.isnan(), self.stand_ins)
        values = self.link.inverse(self._latent(table, points)).clamp(*self.limits.unbind())
        values = values.reshape(X.shape[:-1] + self.coefficients.shape[:-1])
        return values.to(X.dtype) if X.is_floating_point() else values

    def _lay_out(self, layout: HatBasis) -> None:
        device = self.coefficients.device
        for name, table in described(layout).items():
            self.register_buffer(name, table.to(device))
        self.lookup = layout.grids_only.lookup().copied(torch.float64, portable=True).to(device)
        self.gridless = nn.ModuleList(map(_portable, layout.gridless)).to(device)
        self.boxes = [{dim: axis.knots[[0, -1]].tolist() for dim, axis in b.axes.items()} for b in layout.gridless]
        self.periodic = self.period_table[:, 0].long().tolist()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """It stays in float64, since half precision would move the knots."""
        return super()._apply(device_only(fn), recurse)

    def _load_from_state_dict(  # type: ignore[override]
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        stored = {name.removeprefix(prefix): own for name, own in state.items() if name.startswith(prefix)}
        if "reading" in stored and "coefficients" in stored:
            if int(stored["reading"]) != int(self.reading):
                raise InputError(
                    "The state dict is of a frozen model with another link, extrapolation or set of levels. Load it "
                    "into one that is alike in those, or keep the module with torch.export.save."
                )
            device = (stored["coefficients"] if metadata.get("assign_to_params_buffers") else self.coefficients).device
            own = {name: value.to(device, copy=True) for name, value in stored.items()}
            basis = basis_of({name: value.cpu() for name, value in stored.items()})
            for name in ("coefficients", "limits", "period_table", "stand_ins"):
                setattr(self, name, own.get(name))
            tails = {name.removeprefix("tails."): value for name, value in own.items() if name.startswith("tails.")}
            self.tails = FrozenTails(tails) if tails else None
            self._lay_out(basis)
        elif "coefficients" in stored and stored["coefficients"].shape == self.coefficients.shape:
            self.tails = None  # Up to file format 7 it held nothing else, and was of a model without trends.
        if "coefficients" in stored:
            for name in stored.keys() - {"coefficients"}:
                del state[prefix + name]
            state.update(self.state_dict(prefix=prefix) | {prefix + "coefficients": stored["coefficients"]})
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _latent(self, table: Tensor, points: Tensor) -> Tensor:
        """The values on the link's scale, `n x outputs`."""
        blocks: list[Any] = list(self.gridless)
        sizes, tails = [block.size for block in blocks], self.tails
        grids, *others = table.split([table.shape[0] - sum(sizes), *sizes])
        features = self.lookup(points, self.extrapolate)
        values = evaluation.gathered(grids, features)
        if tails is None:
            for block, own in zip(blocks, others, strict=True):
                values = values + block.exported(own.double(), points.double(), self.extrapolate).to(values)
            return values
        distances = tails.distances(points)
        for block, own, box in zip(blocks, others, self.boxes, strict=True):
            nearest = torch.stack(
                [x.clamp(*box[dim]) if dim in box else x for dim, x in enumerate(points.unbind(1))], 1
            )
            values = values + block.exported(own.double(), (nearest + tails.drift(distances)).double(), True).to(values)
        local = evaluation.gathered(tails.local, features) if tails.has_local else None
        extended = (values + tails(distances, local)[:, None]).clamp(*tails.limits.unbind())
        return extended.where(distances.sum(0)[:, None] > 0, values)


def _portable(block: Gridless) -> Gridless:
    """A copy of its own, with operations that ONNX has."""
    copied = block.remade()
    for part in copied.modules():
        if isinstance(part, Cells):
            part.portable = True
    return copied
