"""Further moves for exact observations, which need more knots than the evidence asks for."""

from torchmaxmod.basis import functions
from torchmaxmod.errors import SolverError
from torchmaxmod.inference.hyperparameters import Hyperparameters
from torchmaxmod.inference.solution import solve
from torchmaxmod.maxmod.history import Move, apply_moves
from torchmaxmod.maxmod.offers import Offer
from torchmaxmod.maxmod.screening import apart_from
from torchmaxmod.maxmod.search import Search
from torchmaxmod.problem.problem import Problem


def interpolates(problem: Problem, own: Hyperparameters, search: Search) -> bool:
    """Whether the exact observations, if any, can be met without bending the fit far from the noisy one."""
    if problem.rows.exact is None:
        return True
    basis, sample = search.fit.basis, search.problem
    try:
        solution = solve(problem, basis, own, sample.solver)
    except SolverError:
        return False
    level = functions.constant(basis, problem.domain.new_tensor(sample.loc))
    exact = (solution.unscaled(solution.mode.coefficients) - level) / sample.scale
    return bool(functions.mean_square(basis, exact - search.fit.coefficients) < 10 * search.pilot.noise + 1e-5)


def interpolation_offer(search: Search) -> Offer | None:
    """Knots at the rows that the fit misses most; failing that, one more input or one more merge.

    With a knot at every coordinate of every row, one grid interpolates any data that have the shape.
    """
    basis, X, offers = search.fit.basis, search.problem.data.X, search.offers
    moves: list[Move] = []
    goal = 1.25 * basis.size
    for row in (search.residuals * search.problem.data.weights).abs().argsort(descending=True)[:500].tolist():
        choices = []
        for dim, knots in basis.knots.items():
            place = apart_from(knots, X[row, dim, None], 1e-9)
            if len(place) and offers.fits(basis, {dim: len(knots) + 1}):
                choices.append((float((knots - place).abs().min() / (knots[-1] - knots[0])), dim, float(place)))
        if choices:
            _, dim, where = max(choices)
            moves.append(Move("insert", dim, (where,)))
            basis = apply_moves(basis, moves[-1:], X)
            if basis.size >= goal:
                break
    if moves:
        return Offer(tuple(moves), 0.0)
    structure, first = search.options.structure, next(iter(basis.knots), None)
    for dim in (dim for dim in offers.plan.ladders if dim not in basis.knots):
        beside = first if structure == "tensor" else None
        move = offers.activation(basis, dim, 2, beside)
        if offers.fits(basis, {dim: len(move.knots)}, [(dim,) if beside is None else (dim, beside)]):
            return Offer((move,), 0.0)
    for block in basis.blocks[1:] if structure != "additive" and first is not None else ():
        if offers.fits(basis, {}, [(basis.blocks[0][0], block[0])]):
            return Offer((Move("merge", block[0], beside=first),), 0.0)
    return None
