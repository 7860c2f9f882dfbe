"""The looks at the rows that several moves share: a sum of curves on fine knots, and a pilot with every interaction.

A kernel trained on two knots an input has a long lengthscale, and then no knot seems to matter; nor can single
moves see a bump or a pure interaction. So the search starts on fine knots, and only then asks how few will do.
"""

import dataclasses
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import settings
from torchmaxmod.gp.pilot import Pilot
from torchmaxmod.gp.slopes import WithSlopes
from torchmaxmod.kernels.parameters import VARIANCE
from torchmaxmod.maxmod import starts
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.noise import shown_noise
from torchmaxmod.maxmod.scans.idle_inputs import input_charge, without_idle_inputs
from torchmaxmod.maxmod.scans.neighbours import dependence
from torchmaxmod.maxmod.train import from_scratch, settled, train
from torchmaxmod.maxmod.working_rows import FamilyAndLink, WorkingRows
from torchmaxmod.problem.noise import Noise

JOINT_INPUTS = 24  # With more inputs, one block of them all would be mostly prior, so only the active ones join it.
MUCH_INTERACTION = 0.05  # Interactions that gain this many nats a row make up a tenth of the errors of a sum.


class Joint(NamedTuple):
    """The fit with every interaction to the first `JOINT_ROWS`, and the nats that it gains there over the sum."""

    fit: Fit
    gain: float


class Survey:
    """What one search knows besides its present fit.

    Attributes:
        context: The search's.
        candidates: The rows under each family and link that it may choose. It starts from the first.
        sketches: For each of those that it has reached, the best sum of curves.
    """

    def __init__(self, context: Context, candidates: Sequence[WorkingRows]) -> None:
        self.context, self.candidates = context, candidates
        self.sketches: dict[FamilyAndLink, Fit] = {}
        self._joints: dict[FamilyAndLink, tuple[Fit, Joint | None]] = {}
        self._shown: tuple[Fit, Noise] | None = None

    @cached_property
    def dims(self) -> list[int]:
        """The inputs that vary; of very many, those that y depends on most. The residuals bring the others back."""
        data, inputs = self.candidates[0].sample, self.context.inputs
        sloped = data.slopes.any(0).tolist() if isinstance(data, WithSlopes) else [False] * len(inputs)
        responds = bool(data.y.max() > data.y.min()) or any(sloped)
        varied = [dim for dim, column in enumerate(inputs) if sloped[dim] or (len(column.values) > 1 and responds)]
        most = max(2 * JOINT_INPUTS, data.count // settings.FEW_KNOTS)  # More could not have a few knots each.
        if len(varied) > most:
            scores = dependence(inputs, data)
            varied = sorted(varied, key=lambda dim: -scores[dim])[:most]
        return sorted({*varied, *self.context.required_dims})

    @cached_property
    def fine_axes(self) -> dict[int, Axis]:
        """For each of `dims`. They are cubic where they can be, since what hats miss would pass for roughness."""
        count = settings.PILOT_KNOTS if len(self.dims) <= JOINT_INPUTS else settings.FEW_KNOTS
        columns = {dim: self.context.for_sketch.inputs[dim] for dim in self.dims}
        return {dim: Axis(own.spread(count, own.can_be_smooth), own.can_be_smooth) for dim, own in columns.items()}

    @cached_property
    def untrained(self) -> Pilot:
        """The hyperparameters at the centres of their priors."""
        context = self.context
        return starts.untrained(context.policy.first_kernel(context.problem, self.candidates[0].picked.X), self.dims)

    @cached_property
    def first_sketch(self) -> Fit:
        """The sum that the search starts from. An untrained one would pick its inputs blindly, so it is never late."""
        spec = Spec(self.context.for_sketch, self.candidates[0], Layout(zip(self.dims), self.fine_axes))
        unhurried = dataclasses.replace(spec, context=spec.context.without_deadline())
        first = from_scratch(unhurried, starts.by_ranks(self.untrained, self.dims), settings.QUICK_ITERATIONS)
        spec = dataclasses.replace(first.spec, context=spec.context)
        return settled(Fit(spec, first.trained.climbed(settings.ITERATIONS, spec.context.options.deadline)))

    def resketched(self, sketch: Fit, rows: WorkingRows) -> tuple[Spec, list[Pilot]]:
        """A sum for other `rows` on the knots that `sketch` has found, and its starts.

        Inputs that were dropped come back, since they may matter on another scale or under other weights.
        """
        axes = self.fine_axes | sketch.layout.axes
        warm = starts.forgetting(sketch.pilot, self.untrained, sorted(axes.keys() - sketch.layout.axes.keys()))
        pilots = [dataclasses.replace(warm, level=0.0), *starts.by_ranks(self.untrained, list(axes))]
        return Spec(sketch.context, rows, Layout(zip(axes), axes)), pilots

    def joint(self, family: FamilyAndLink) -> Joint | None:
        """For the sketch under that family; `None` if the options or the number of inputs rule interactions out."""
        sketch, (seen, joint) = self.sketches[family], self._joints.get(family, (None, None))
        if seen is None or seen.rows.problem.noise != sketch.rows.problem.noise or not _share_alike(seen, sketch):
            self._joints[family] = sketch, (joint := self._trained_joint(sketch, joint))
        return joint

    def likeliest(self, family: FamilyAndLink) -> Fit:
        """The joint pilot if it gains, and else the sketch."""
        joint = self.joint(family)
        return joint.fit if joint and joint.gain > 0 else self.sketches[family]

    def shown_noise(self, fit: Fit) -> Noise:
        """What the errors of `fit` show. A sketch's hold the interactions too, so the joint pilot checks them."""
        if self._shown is None or self._shown[0] is not fit:
            joint_dims, is_sketch = self.context.joint_dims(fit.layout), fit is self.sketches[fit.rows.family]
            shown = shown_noise(fit, fit.function, joint_dims)
            joint = self.joint(fit.rows.family) if is_sketch and shown != fit.rows.problem.noise else None
            if joint and joint.gain > MUCH_INTERACTION * joint.fit.rows.data.count:
                shown = shown_noise(joint.fit, fit.function, joint_dims)
            self._shown = fit, shown
        return self._shown[1]

    def _joint_dims(self, sketch: Fit) -> list[int]:
        dims = sorted({*self.dims, *sketch.layout.axes})
        dims = dims if len(dims) <= JOINT_INPUTS else list(sketch.layout.active_dims)
        if self.context.options.structure == "tensor":
            strength, required = sketch.pilot.kernel.raw[VARIANCE].tolist(), self.context.required_dims
            dims = sorted(dims, key=lambda dim: (dim not in required, -strength[dim]))[:JOINT_INPUTS]
        return dims if 1 < len(dims) <= JOINT_INPUTS and self.context.options.structure != "additive" else []

    def _trained_joint(self, sketch: Fit, earlier: Joint | None) -> Joint | None:
        if not (dims := self._joint_dims(sketch)):
            return None
        rows = sketch.rows.first(settings.JOINT_ROWS)
        spec = Spec(self.context.unshaped, rows, Layout([dims], self.fine_axes | sketch.layout.axes))
        start = starts.for_interactions((sketch if earlier is None else earlier.fit).pilot, dims)
        joint = train(spec, [start], settings.ITERATIONS)
        if joint.pilot.noise > starts.RIPPLE_NOISE and self.context.policy.looks_for_ripples:
            rippled = starts.at_the_rows_spacing(start, dims, rows.data.count)
            joint = train(spec, [joint.pilot, rippled], settings.ITERATIONS)
        # The first rows are too few to overrule what all rows have shown of an input.
        kept = self.context.required_dims | set(() if rows.seen is None else sketch.layout.axes)
        joint = _pruned(joint, kept)
        as_sum = sketch.on_first(settings.JOINT_ROWS).trained
        if rows.seen is not None:
            as_sum = as_sum.climbed(settings.WARM_ITERATIONS, spec.context.options.deadline)
        return Joint(joint, joint.trained.value - as_sum.value)


def _share_alike(first: Fit, second: Fit) -> bool:
    own, other = first.rows.sharing, second.rows.sharing
    return other is None if own is None else own.has_units_of(other)


def _pruned(joint: Fit, kept: Collection[int]) -> Fit:
    """In one block the inputs' kernels multiply, so after dropping some, the rest are trained again."""
    layout = without_idle_inputs(joint.trained, kept, input_charge(len(joint.context.inputs)))
    if layout is joint.layout:
        return joint
    return train(joint.changed(layout=layout), [joint.pilot], settings.QUICK_ITERATIONS)
