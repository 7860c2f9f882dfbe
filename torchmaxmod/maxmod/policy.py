"""How to search. Each use of the search is one value here, and no other module asks which use it serves."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.common import settings, size_limits
from torchmaxmod.constraints.shapes import any_bends
from torchmaxmod.kernels.anova import Anova
from torchmaxmod.kernels.placement import Placement
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.knots.inputs import Input, Unexplored
from torchmaxmod.maxmod.knots.plan import Plan
from torchmaxmod.maxmod.moves.base import Turn
from torchmaxmod.maxmod.moves.cliffs import cliffs
from torchmaxmod.maxmod.moves.family import family, first_family, transformation
from torchmaxmod.maxmod.moves.heavy_rows import heavy_rows
from torchmaxmod.maxmod.moves.inputs import inputs
from torchmaxmod.maxmod.moves.interactions import interactions
from torchmaxmod.maxmod.moves.kernel_features import fibres, kernel_features
from torchmaxmod.maxmod.moves.kinks import kinks, sharper_jumps
from torchmaxmod.maxmod.moves.knots import knots
from torchmaxmod.maxmod.moves.noise import noise, slope_noise
from torchmaxmod.maxmod.moves.restarts import short_start, smooth_start
from torchmaxmod.maxmod.moves.ridges import ridges
from torchmaxmod.maxmod.moves.seasons import hidden_seasons, seasons
from torchmaxmod.maxmod.moves.shape import forced_kinks, halved_cells, hats
from torchmaxmod.maxmod.moves.shared_errors import own_errors, shared_errors
from torchmaxmod.maxmod.moves.structure import structure
from torchmaxmod.maxmod.openings import planned
from torchmaxmod.maxmod.paper import single_moves
from torchmaxmod.maxmod.plain import plain_or_planned
from torchmaxmod.maxmod.rounds import Rounds, replayed
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.twists import richer_than_twists
from torchmaxmod.problem.problem import Problem

EXPLORING_ROWS = 64  # Up to this many rows of an optimisation cannot show steps, kinks or skew, and only seem to.
GATHERED = 10  # About this many of its rows come to lie near the optimum, where the function must be resolved best.


def _on_the_rows(problem: Problem, X: Tensor) -> Anova:
    return Anova.at_centres(Placement.of_rows(X, problem.domain, problem.columns.categories))


def _on_the_box(problem: Problem, X: Tensor) -> Anova:
    """Unless the shape speaks of a curve, a weak effect is most likely straight, and best at an end."""
    form = "curved" if any_bends(problem.constraints) else "noisy"
    return Anova.at_centres(Placement.of_box(problem.domain, problem.columns.categories), form)


@dataclass(frozen=True)
class Policy:
    """The moves, the priors and the aims of a search.

    Attributes:
        on_sketch: The loop's turns on a sum of curves with fine knots.
        on_plan: Its turns on finished fits: those with the user's shape and options, and only the knots they need.
        on_all_rows: Its turns on all rows, if the search has seen a sample so far.
        opening: Plans the first finished fit from the last sketch.
        rounds: Gives the rounds that lead from the start to a basis.
        first_kernel: Gives the kernel's priors, and its view of the inputs.
        input: Reads the values of one input.
        keeps_all_inputs: Whether an input stays active even if it shows no effect.
        allows_gridless: Whether blocks without a grid are allowed at all.
        most_grid_levels: A category with more levels only shifts the function, unless the rows show that it interacts.
        unknown: Knots resolve the function as if at least, and at most, these shares of the noise were unknown of it.
        noise_rows: So many rows are needed to tell uneven noise from a step that the fit has missed.
        looks_for_ripples: Whether the joint pilot also starts from a lengthscale as short as the rows can show.
        checks_residuals: Whether structure that the final fit leaves gets a warning.
        merges_copies: Whether rows that are clearly copies count once.
        tested_dims: Inputs whose shape is put on the fit afterwards. The errors may drift along them all the same.
    """

    on_sketch: tuple[Turn, ...]
    on_plan: tuple[Turn, ...]
    on_all_rows: tuple[Turn, ...] = ()
    opening: Callable[[Fit, Survey], Plan] = planned
    rounds: Callable[[Fit, HatBasis], Rounds] = replayed
    first_kernel: Callable[[Problem, Tensor], Anova] = _on_the_rows
    input: type[Input] = Input
    keeps_all_inputs: bool = False
    allows_gridless: bool = True
    most_grid_levels: int = settings.MANY_LEVELS
    unknown: tuple[float, float] = (0.0, math.inf)
    noise_rows: int = 24
    looks_for_ripples: bool = True
    checks_residuals: bool = True
    merges_copies: bool = True
    tested_dims: tuple[int, ...] = ()

    def on_grids(self) -> "Policy":
        """Without blocks that bring a prior of their own."""
        return dataclasses.replace(self, allows_gridless=False, most_grid_levels=size_limits.GRID_LEVELS)


_REPAIRS = Turn(seasons, structure, kinks, cliffs, hats, most=6)  # Each about doubles the resolution somewhere.
_HEAVY_ROWS = Turn(heavy_rows, most=4)

DEFAULT = Policy(
    on_sketch=(
        Turn(transformation),
        Turn(short_start),
        Turn(hidden_seasons),
        Turn(inputs, most=3),
        _REPAIRS,
        Turn(shared_errors),
        Turn(smooth_start),
        Turn(noise, slope_noise, most=3),
        Turn(family),
    ),
    on_plan=(
        Turn(interactions),
        Turn(first_family),
        Turn(knots, most=4),
        _REPAIRS,
        Turn(noise),
        Turn(kernel_features),
        Turn(fibres),
        Turn(ridges),
        Turn(halved_cells, forced_kinks, most=2),
        Turn(own_errors, shared_errors),
        _HEAVY_ROWS,
    ),
    on_all_rows=(Turn(sharper_jumps, most=3), Turn(seasons, structure, most=3), _HEAVY_ROWS),
)

# Under `tol` the search only chooses the kernel and the blocks, and the paper's rounds then place the knots.
PAPER = Policy(
    DEFAULT.on_sketch, (Turn(interactions),), rounds=single_moves, allows_gridless=False, checks_residuals=False
)

# The shape that is tested is put on the fit afterwards, and a block without a grid could not take it.
SHAPE_TEST = DEFAULT.on_grids()

# Features that are still being learnt will move, and one that the basis leaves out would never get a gradient. The
# knots only have to keep the loss near the noise, since the finer work is left to a fit on all rows.
LEARNT_FEATURES = Policy(
    on_sketch=(),
    on_plan=(Turn(interactions),),
    first_kernel=_on_the_box,
    unknown=(1.0, math.inf),
    input=Unexplored,
    keeps_all_inputs=True,
    allows_gridless=False,
    looks_for_ripples=False,
    checks_residuals=False,
    merges_copies=False,
)


def _is_planned(fit: Fit) -> bool:
    """A plain GP already has every interaction, and all the knots that its kernel asks for."""
    return not fit.trained.pilot.kernel.plain and _has_no_tasks(fit)


def _has_grids_only(fit: Fit) -> bool:
    return _is_planned(fit) and not fit.layout.gridless


def _has_no_tasks(fit: Fit) -> bool:
    """Tasks get a noise each, which no test of the errors should take away."""
    return fit.context.options.task_dim is None


def _shows_detail(fit: Fit) -> bool:
    return _is_planned(fit) and fit.context.problem.count > EXPLORING_ROWS


_LATE_REPAIRS = _REPAIRS.only_if(_shows_detail)

# Bayesian optimisation and active learning have yet to explore their inputs, so they keep them all.
LOOP = Policy(
    on_sketch=(
        Turn(transformation),
        _LATE_REPAIRS,
        Turn(noise, slope_noise, most=3).only_if(_has_no_tasks),
        Turn(family),
    ),
    on_plan=(
        Turn(interactions, richer_than_twists).only_if(_is_planned),
        Turn(knots, most=4).only_if(_is_planned),
        _LATE_REPAIRS,
        Turn(noise).only_if(_has_no_tasks),
        Turn(kernel_features, fibres).only_if(_has_grids_only),
        Turn(ridges).only_if(_shows_detail),
        _HEAVY_ROWS,
    ),
    on_all_rows=(_HEAVY_ROWS,),
    opening=plain_or_planned,
    first_kernel=_on_the_box,
    input=Unexplored,
    keeps_all_inputs=True,
    most_grid_levels=size_limits.GRID_LEVELS,
    unknown=(0.0, 1 / GATHERED),
    noise_rows=EXPLORING_ROWS + 1,
    looks_for_ripples=False,
    checks_residuals=False,
    merges_copies=False,  # A loop repeats a run in order to learn whether there is noise.
)
