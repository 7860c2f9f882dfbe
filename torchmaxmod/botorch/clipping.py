"""Bounds by clipping, for the draws that a loop sees.

A spline keeps to a bound if its control points do. On a loop's coarse grid those stand well above a peak, so bounding
them flattens the very peak that the loop looks for. Clipping each value changes a draw only where it passes the bound.
"""

import dataclasses

from torchmaxmod.constraints.shapes import Bounded
from torchmaxmod.inference.solution import Solution


def without_bounds(solution: Solution) -> Solution | None:
    """`solution` without its bounds, if it has any, and if clipping its draws would keep the rest of the shape."""
    problem = solution.problem
    others = tuple(constraint for constraint in problem.constraints if type(constraint) is not Bounded)
    survives = all(vars(type(constraint)).get("passes_links") for constraint in others) and not solution.system.turns
    is_plain = solution.pilot is not None and solution.laplace is None and problem.link.name == "identity"
    if len(others) == len(problem.constraints) or not (survives and is_plain):
        return None
    problem = dataclasses.replace(problem, constraints=others)
    return dataclasses.replace(solution, problem=problem, system=problem.system(solution.basis))
