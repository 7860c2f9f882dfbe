"""A loop's fit for many inputs that bend one way: a curve for each, beside a block that is straight along each.

One grid of them all has three knots an input at best. But a function that is straight along an input adds nothing to
its curvature, so such a block needs no inequality, whatever it does across the inputs. The two together hold every
quadratic, which is what matters near an optimum, and their inequalities are only those of the curves.
"""

import dataclasses
from collections.abc import Iterator

from torchmaxmod.basis.axis import Axis
from torchmaxmod.basis.gridless import KernelBlock
from torchmaxmod.common import settings
from torchmaxmod.constraints.gridless import direction, only_bends
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.parameters import VARIANCE
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.fit import Fit, Spec
from torchmaxmod.maxmod.knots.plan import Plan, Planner
from torchmaxmod.maxmod.moves.base import Proposal
from torchmaxmod.maxmod.moves.gridless import FEWEST_INPUTS, room_for_interactions
from torchmaxmod.maxmod.moves.interactions import groupings
from torchmaxmod.maxmod.scans.centres import kernel_block
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.train import train

COUPLINGS = (0.02, 0.15, 1.0)  # Those that are tried. At 1, interactions make up about half of the variance of y.
FEATURES = 128  # The most of the block, besides one for each row.


def may_twist(context: Context, dims: list[int]) -> bool:
    """Whether several of `dims` have a limit on their curvature, and none has any other shape."""
    bent = [dim for dim in dims if direction(context.stated, dim) != 0]
    is_allowed = context.allows_gridless and not context.options.given_basis
    return is_allowed and len(bent) >= FEWEST_INPUTS and all(only_bends(context.stated, dim) for dim in bent)


def twisted(sketch: Fit, survey: Survey) -> Plan | None:
    """The plan at the likeliest of `COUPLINGS`; `None` if the budget has no room for it."""
    context, joint = survey.context, survey.joint(sketch.rows.family)
    kernel, fits = (joint.fit if joint else sketch).pilot.kernel, []
    for coupling in COUPLINGS:
        layout = sketch.layout.with_gridless([_block(sketch, survey, kernel, coupling)])
        spec = Spec(context.unshaped, sketch.rows, layout)
        fits.append(train(spec, [sketch.pilot, survey.untrained], settings.WARM_ITERATIONS))
    best = max(fits, key=lambda fit: fit.trained.value)
    planner, (block,) = Planner(context, best, best), best.layout.gridless
    planner.target = dataclasses.replace(planner.target, budget=planner.target.budget - block.size)
    if (plan := planner.plan(sketch.layout.blocks)) is None:
        return None
    return plan._replace(spec=dataclasses.replace(plan.spec, layout=plan.spec.layout.with_gridless([block])))


def _block(sketch: Fit, survey: Survey, kernel: Anova, coupling: float) -> KernelBlock:
    """With the kernel `Π_j (1 + ρ v_j c_j) / ρ`, as a grid has it, but with lines for the inputs that bend."""
    context, axes, matrices = survey.context, {}, []
    # Shares by sd and not by variance, since an input with little effect of its own may still interact.
    variances = (kernel.raw[VARIANCE] / 2).softmax(0)
    for dim in survey.dims:
        if direction(context.stated, dim) == 0:
            axes[dim] = survey.fine_axes[dim]
            correlation = kernel.correlation(dim, axes[dim].knots)
        else:
            axes[dim] = Axis(context.problem.domain[:, dim].clone())
            correlation = variances.new_tensor([[3, -3], [-3, 3]])  # At the ends of a line with a variance of 1.
        matrices.append((1 + coupling * variances[dim] * correlation) / coupling ** (1 / len(survey.dims)))
    data = sketch.rows.data.merged
    most = min(data.count + FEATURES, context.budget(1.0) // 2)
    return kernel_block(axes, matrices, data, settings.RINGING, most, between=FEATURES)


def richer_than_twists(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """Pairs that overlap, or one coarse grid. Their draws are slow and few rows flatter them, so they pay a charge."""
    joint = survey.joint(fit.rows.family)
    if joint and fit.layout.gridless and room_for_interactions(fit, survey) > settings.DECISIVE:
        for proposal in groupings(survey.sketches[fit.rows.family], joint.fit, survey, fit.layout.size):
            yield dataclasses.replace(proposal, charge=proposal.charge + settings.DECISIVE)
