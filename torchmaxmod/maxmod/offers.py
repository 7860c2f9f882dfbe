"""The moves on offer in a round, each with an estimate of its criterion."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.basis.layout import join_groups
from torchmaxmod.constraints.checks import Constraints, first_knots
from torchmaxmod.maxmod.history import Move
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.pilot import spread_knots
from torchmaxmod.maxmod.plan import Plan
from torchmaxmod.maxmod.screening import Scanner, apart_from, candidate_places

QUANTILES = 33


@dataclass(frozen=True)
class Offer:
    """Moves to try together.

    Attributes:
        moves: The moves.
        estimate: The estimated criterion plus the reward.
        reward: The reward.
        planned: Whether the plan asks for them, so that they need not show a gain alone.
    """

    moves: tuple[Move, ...]
    estimate: float
    reward: float = 0.0
    planned: bool = False


class Offers:
    """Makes offers that keep to the plan, the structure and the budget."""

    def __init__(self, plan: Plan, options: Options, constraints: Constraints, X: Tensor, domain: Tensor) -> None:
        self.plan, self.options, self.constraints, self.domain = plan, options, constraints, domain
        self.quantiles = {dim: spread_knots(X[:, dim], domain[:, dim], QUANTILES) for dim in range(X.shape[1])}
        # Between the values of a discrete input there is nothing to learn.
        self.discrete = {dim for dim, values in self.quantiles.items() if torch.isin(X[:, dim], values).all()}
        self.crowded = False  # whether the budget has held a move back

    def added(self, basis: HatBasis, counts: dict[int, int], joins: list[tuple[int, ...]] | None = None) -> int:
        """How many knots it adds to give inputs these `counts`, and to join these groups."""
        lengths = {**{dim: len(knots) for dim, knots in basis.knots.items()}, **counts}
        blocks = basis.blocks if joins is None else join_groups([*basis.blocks, *joins])
        return sum(math.prod(lengths[dim] for dim in block) for block in blocks) - basis.size

    def fits(
        self, basis: HatBasis, counts: dict[int, int], joins: list[tuple[int, ...]] | None = None, reserve: bool = True
    ) -> bool:
        """Whether the budget allows a change, with room left for the rest of the plan."""
        planned = self.plan.layout
        pending = {dim: min(len(knots), 3) for dim, knots in planned.knots.items() if dim not in basis.knots}
        if reserve and pending:
            counts, joins = {**pending, **counts}, [*(joins or []), *planned.blocks]
        fits = basis.size + self.added(basis, counts, joins) <= self.options.max_knots
        self.crowded |= not fits
        return fits

    def activation(self, basis: HatBasis, dim: int, count: int, beside: int | None) -> Move:
        """Activate `dim` with about `count` knots."""
        knots = first_knots(self.constraints, self.domain, dim)
        if count > len(knots):
            ladder = self.plan.ladders.get(dim)
            inner = ladder.subset(count) if ladder else spread_knots(self.quantiles[dim], self.domain[:, dim], count)
            knots = torch.cat([knots, apart_from(knots, inner, self.options.separation)]).unique()
        return Move("activate", dim, tuple(knots.tolist()), beside)

    def whole_plan(self, basis: HatBasis, most: int) -> Offer | None:
        """Activate every planned input at once, with up to `most` of the plan's knots."""
        planned, moves = self.plan.layout, []
        for block in planned.blocks:
            beside = next((dim for dim in block if dim in basis.knots), None)
            for dim in (dim for dim in block if dim not in basis.knots):
                moves.append(self.activation(basis, dim, min(most, len(planned.knots[dim])), beside))
                beside = dim if beside is None else beside
        return Offer(tuple(moves), math.inf, planned=True) if moves else None

    def structural(self, basis: HatBasis) -> list[Offer]:
        """Merges and activations: those of the plan, and under `tol` any other activation too."""
        offers, planned = [], self.plan.layout
        tensor = self.options.structure == "tensor"
        for block in [basis.active_dims] if tensor else planned.blocks:
            active = [dim for dim in block if dim in basis.knots]
            for dim in (dim for dim in active if basis.block_of(dim) != basis.block_of(active[0])):
                if self.fits(basis, {}, [(dim, active[0])], reserve=False):
                    offers.append(Offer((Move("merge", dim, beside=active[0]),), math.inf, planned=True))
        for dim, ladder in self.plan.ladders.items():
            wanted = dim in planned.knots
            if dim in basis.knots or not (wanted or self.options.tol is not None):
                continue
            mates = basis.active_dims if tensor else planned.blocks[planned.block_of(dim)] if wanted else ()
            beside = next((mate for mate in mates if mate in basis.knots), None)
            joins: list[tuple[int, ...]] = [(dim,) if beside is None else (dim, beside)]
            for count in (2, 3)[: len(ladder.knots) - 1]:  # two knots cannot show a bump
                move = self.activation(basis, dim, count, beside)
                if self.fits(basis, {dim: len(move.knots)}, joins, reserve=count > 2 or not wanted):
                    estimate = ladder.errors[1] / self.added(basis, {dim: len(move.knots)}, joins)
                    reward = self.options.input_reward
                    offers.append(Offer((move,), estimate + reward, reward, wanted))
        return offers

    def insertion(self, basis: HatBasis, scanner: Scanner, dim: int, several: bool) -> Offer | None:
        """The best new knot of `dim`; or the best few, for a feature that no single knot can show."""
        options, knots = self.options, basis.knots[dim]
        continuous = options.tol is not None or dim not in self.discrete
        places = candidate_places(basis, dim, self.quantiles[dim], continuous, options.separation)
        if not len(places) or not self.fits(basis, {dim: len(knots) + 1 + several}):
            return None
        added, scan = self.added(basis, {dim: len(knots) + 1}), scanner.scan(dim, places)
        values = scan.change / added + options.knot_reward * scan.distance
        chosen = [int(values.argmax())]
        if several:  # the best place in another cell, or else well away from the first
            spacing = (places - places[chosen[0]]).abs() / (knots[-1] - knots[0])
            far = (spacing >= scan.distance[chosen[0]] / 2) & (spacing >= options.separation)
            other = scan.cell != scan.cell[chosen[0]]
            if not far.any():
                return None
            chosen.append(int(values.masked_fill(~(far & other if (far & other).any() else far), -1).argmax()))
        if options.tol is None and scan.gain[chosen].sum() < 0.005:
            return None
        move = Move("insert", dim, tuple(sorted(places[chosen].tolist())))
        return Offer((move,), float(values[chosen].mean()), options.knot_reward * float(scan.distance[chosen].mean()))

    def sharpened(self, basis: HatBasis, scanner: Scanner, offer: Offer) -> Offer:
        """Look again for a single knot's place, on a finer grid around it."""
        move, options = offer.moves[0], self.options
        if move.kind != "insert" or len(move.knots) > 1 or move.dim in self.discrete:
            return offer
        knots, place = basis.knots[move.dim], move.knots[0]
        reach = min(float((knots - place).abs().min()) * 0.9, float(knots[-1] - knots[0]) / (QUANTILES - 1))
        around = place + reach / 4 * torch.arange(-4, 5, dtype=knots.dtype, device=knots.device)
        scan = scanner.scan(move.dim, apart_from(knots, around, options.separation))
        rewards = options.knot_reward * scan.distance
        best = (scan.change / self.added(basis, {move.dim: len(knots) + 1}) + rewards).argmax()
        return Offer((Move("insert", move.dim, (float(scan.places[best]),)),), offer.estimate, float(rewards[best]))
