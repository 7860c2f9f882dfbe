"""A fitted function as a small module, with no solver behind it."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torchmaxmod.basis import evaluation
from torchmaxmod.basis.cells import Cells
from torchmaxmod.basis.gridless import Gridless
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common.modules import device_only
from torchmaxmod.constraints.checks import Constraints
from torchmaxmod.constraints.landmarks import Periods, wrapped
from torchmaxmod.constraints.shapes import UNBOUNDED
from torchmaxmod.errors import InputError
from torchmaxmod.families.links import Link
from torchmaxmod.layers.base import basis_of, described
from torchmaxmod.layers.frozen_tails import FrozenTails
from torchmaxmod.paths.tails import Tails
from torchmaxmod.problem.columns import Columns
from torchmaxmod.problem.output_axis import with_axis
from torchmaxmod.shaping.fibres import Fibres
from torchmaxmod.shaping.split import Split, split_shape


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
        tails: Those of the function, if it goes on past the knots by its trend.
        stand_ins: For each input, the value for a gap that the encoder leaves.
        mapped: If a map keeps a part of the shape: the whole shape on the link's scale, and as in `Fibres`, the
            posterior's deviations.
        axis: The number and the values of an input that the outputs run along, and that points do not have.
        offsets: What each output adds after the link, within whose range it then stays.
    """

    coefficients: Tensor
    limits: Tensor
    period_table: Tensor
    reading: Tensor
    stand_ins: Tensor | None
    deviations: Tensor | None
    axis_values: Tensor | None
    offsets: Tensor | None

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
        mapped: tuple[Constraints, Tensor] | None = None,
        axis: tuple[int, Tensor] | None = None,
        offsets: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.extrapolate, self.link, self.columns = extrapolate, link, columns
        self.shape, self.axis = mapped and mapped[0], axis and axis[0]
        coefficients = coefficients.detach().double().clone()
        periodic = coefficients.new_tensor([[dim, *ends] for dim, ends in (periods or {}).items()]).reshape(-1, 3)
        bounds = coefficients.new_tensor(UNBOUNDED if extrapolate and mapped is None else limits)
        # What no buffer holds. A state dict is refused if it was of a module that differs in that.
        types = columns and [(column.kind, column.levels) for column in columns.types], columns and columns.marked
        more = [] if mapped is None and axis is None else [self.shape, self.axis]
        reading = zlib.crc32(repr((extrapolate, link.name, link.sign, types, *more)).encode())
        tables = {
            "coefficients": coefficients,
            "limits": bounds.nan_to_num().reshape(-1, 2).mT.contiguous(),
            "period_table": periodic,
            "reading": torch.tensor(reading, device=coefficients.device),
        }
        for name, table in tables.items():
            self.register_buffer(name, table)
        optional = {"stand_ins": stand_ins, "deviations": mapped and mapped[1], "axis_values": axis and axis[1]}
        for name, given in (optional | {"offsets": offsets}).items():
            self.register_buffer(name, None if given is None else given.detach().clone())
        self.tails = FrozenTails.of(tails) if tails is not None and tails.dims else None
        self._lay_out(layout)

    def forward(self, X: Tensor) -> Tensor:
        """`... x D -> ...`, or `... x outputs`, in the float type of `X`."""
        points = self.points(X)
        values = self.at(points).reshape(points.shape[:-1] + self.coefficients.shape[:-1])
        return values.to(X.dtype) if X.is_floating_point() else values

    def points(self, X: Tensor) -> Tensor:
        """As the basis takes them: in float64, encoded, and at each value of any axis."""
        if not isinstance(X, Tensor):
            raise InputError(f"A frozen model takes a tensor, not a {type(X).__name__}.")
        if self.axis is not None and self.axis_values is not None:
            if X.shape[-1] != self.axis:
                raise InputError(f"Frozen curves take ... x {self.axis} runs without the axis, not {tuple(X.shape)}.")
            X = with_axis(X.double(), self.axis_values, self.axis)
        X = X if self.columns is None else self.columns.settled(X, "X", self.stand_ins is not None)
        periods: Any = {dim: self.period_table[place, 1:].unbind() for place, dim in enumerate(self.periodic)}
        points = wrapped(X.to(self.coefficients.dtype), periods)
        return points if self.stand_ins is None else points.where(~points.isnan(), self.stand_ins)

    def at(self, points: Tensor) -> Tensor:
        """The outputs at `... x D` such points, `n x outputs`."""
        table, points = (
            self.coefficients.reshape(-1, self.coefficients.shape[-1]).mT,
            points.reshape(-1, points.shape[-1]),
        )
        latent = self._latent(table, points) if self.fibres is None else self._along(self.fibres, table, points)
        values = self.link.inverse(latent)
        if self.offsets is not None:
            values = self.link.sign * (self.link.sign * (values + self.offsets)).clamp_min(0)
        return values.clamp(*self.limits.unbind())

    def _lay_out(self, layout: HatBasis) -> None:
        device = self.coefficients.device
        for name, table in described(layout).items():
            self.register_buffer(name, table.to(device))
        self.lookup = layout.grids_only.lookup().copied(torch.float64, portable=True).to(device)
        self.gridless = nn.ModuleList(map(_portable, layout.gridless)).to(device)
        self.boxes = [{dim: axis.knots[[0, -1]].tolist() for dim, axis in b.axes.items()} for b in layout.gridless]
        self.fibres = None if self.shape is None else self._fibres_on(layout, split_shape(layout, self.shape))
        self.periodic = self.period_table[:, 0].long().tolist()

    def _fibres_on(self, layout: HatBasis, split: Split) -> Fibres | None:
        if self.deviations is None or not split.fibre.axes:
            return None
        own, like = layout.with_gridless(map(_portable, layout.gridless)), layout.knots[layout.active_dims[0]]
        fibres = _made_portable(Fibres(own, split, self.deviations.to(like)))
        fibres.is_portable = True
        return fibres.to(self.coefficients.device)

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
                    "The state dict is of a frozen model with another link, extrapolation or set of levels, or that "
                    "keeps its shape in another way. Load it into one that is alike in those, or keep the module "
                    "with torch.export.save."
                )
            device = (stored["coefficients"] if metadata.get("assign_to_params_buffers") else self.coefficients).device
            own = {name: value.to(device, copy=True) for name, value in stored.items()}
            basis = basis_of({name: value.cpu() for name, value in stored.items()})
            for name in ("coefficients", "limits", "period_table", "stand_ins", "deviations", "axis_values", "offsets"):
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

    def _along(self, fibres: Fibres, table: Tensor, points: Tensor) -> Tensor:
        length = 1 if self.axis_values is None or self.axis not in fibres.dims else self.axis_values.shape[0]
        if self.tails is None:
            return fibres(table, points, self.extrapolate, None, length).mT
        values = fibres(table, points, False, _Beyond(self.tails, next(iter(self.boxes), {})), length).mT
        return values.clamp(*self.tails.limits.unbind())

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
            values = values + block.exported(own.double(), _Beyond(tails, box).moved(points).double(), True).to(values)
        local = evaluation.gathered(tails.local, features) if tails.has_local else None
        extended = (values + tails(distances, local)).clamp(*tails.limits.unbind())
        return extended.where(distances.sum(0)[:, None] > 0, values)


class _Beyond(NamedTuple):
    """Frozen `tails` as `Fibres` takes them, for a block without a grid whose knots span a `box`."""

    tails: FrozenTails
    box: dict[int, list[float]]

    def offsets(self, X: Tensor) -> Tensor:
        return self.tails(self.tails.distances(X), None).mT

    def moved(self, X: Tensor) -> Tensor:
        nearest = torch.stack(
            [x.clamp(*self.box[dim]) if dim in self.box else x for dim, x in enumerate(X.unbind(1))], 1
        )
        return nearest + self.tails.drift(self.tails.distances(X))


def _portable(block: Gridless) -> Gridless:
    """A copy of its own, with operations that ONNX has."""
    return _made_portable(block.remade())


def _made_portable(module: Any) -> Any:
    for part in module.modules():
        if isinstance(part, Cells):
            part.portable = True
        for name, table in part.named_buffers(recurse=False):  # An exported program stores whole tensors, and no views.
            setattr(part, name, table.clone(memory_format=torch.contiguous_format))
    return module
