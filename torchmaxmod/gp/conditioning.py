"""The choice among the forms of the posterior without constraints, which differ only in their cost."""

from torch import Tensor

from torchmaxmod.basis.layout import Layout
from torchmaxmod.common import size_limits
from torchmaxmod.gp.data import Data
from torchmaxmod.gp.gaussian import FunctionSpace, Gaussian, WeightSpace
from torchmaxmod.gp.levels import LevelSpace
from torchmaxmod.gp.prior import Prior
from torchmaxmod.gp.runs import RunSpace


def uses_statistics(layout: Layout, data: Data) -> bool:
    """Whether `WeightSpace` is the cheaper form. Batched or sharded data always take it."""
    return layout.size <= data.stacked.count or data.group is not None or data.y.ndim > 1


def condition(prior: Prior, data: Data, noise: Tensor) -> Gaussian:
    """The posterior in its cheaper form."""
    is_plain = data.stacked is data and data.y.ndim == 1 and data.group is None
    if prior.layout.curves is not None and len(prior.layout.gridless) == 1 and is_plain:
        return RunSpace(prior, data, noise)
    has_levels = prior.layout.levels is not None and data.stacked is data and data.y.ndim == 1
    size = (prior.layout.without_levels if has_levels else prior.layout).size
    by_statistics = has_levels or uses_statistics(prior.layout, data)
    size_limits.check(
        size if by_statistics else data.stacked.count,
        size_limits.DENSE_SIDE,
        f"The side of the matrix to factorise, for {data.count:,} rows and {size:,} knots,",
        "Use fewer knots: the rows are then not limited.",
    )
    return (LevelSpace if has_levels else WeightSpace if by_statistics else FunctionSpace)(prior, data, noise)
