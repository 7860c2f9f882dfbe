"""Which category is large enough to do without a grid, and which are too large for one."""

from torchmaxmod.common import settings, size_limits
from torchmaxmod.constraints.gridless import direction
from torchmaxmod.problem.problem import Problem


def check_levels(problem: Problem) -> int | None:
    """Refuse a category that is too large for a grid and needs one; return the one, if any, that can do without.

    That is the largest, if it has many levels and nothing keeps them from each just shifting the function.
    """
    counts = {dim: len(codes) - 1 for dim, codes in problem.columns.categories.items()}
    if max(counts.values(), default=0) <= settings.MANY_LEVELS:
        return None
    largest = max(counts, key=counts.__getitem__)
    obstacles = {
        "Bounded, a constraint of your own, or a link that needs bounds": direction(problem.constraints, largest) != 0,
        "rows that must be met exactly": problem.rows.exact is not None,
        "train_gradients": problem.rows.gradients is not None,
        "groups": problem.rows.groups is not None,
    }
    obstacle = next((name for name, applies in obstacles.items() if applies), None)
    for dim in (dim for dim in counts if obstacle or dim != largest):
        beside = obstacle or f"the {counts[largest]:,} levels of {problem.columns.labels()[largest]}"
        what = f"Beside {beside}, the number of levels of {problem.columns.labels()[dim]}"
        remedy = 'Leave one of the two out, or group the levels. For a positive response, pass family="gamma".'
        size_limits.check(counts[dim], size_limits.GRID_LEVELS, what, remedy)
    return None if obstacle else largest
