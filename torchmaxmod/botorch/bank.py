"""A bank of posterior draws, and its update by further observations."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmaxmod.basis import evaluation
from torchmaxmod.botorch.repeats import Repeats
from torchmaxmod.common.modules import outside_inference_mode
from torchmaxmod.constraints.system import InequalitySystem
from torchmaxmod.families.base import Family
from torchmaxmod.gp.noise import GIVEN_FLOOR
from torchmaxmod.paths.paths import Paths
from torchmaxmod.sampling.mending import mended

REACH = 0.8  # of the way to the nearest constraint; a mean on it would leave the draws no room


@dataclass(frozen=True)
class Update:
    """Draw `s` of the bank becomes `mean + deviation[s] - loadings[s] @ directions`.

    Attributes:
        mean: `fantasies x batch x size`, with the shape.
        loadings: `batch x S x rank`.
        directions: `batch x rank x size`.
    """

    mean: Tensor
    loadings: Tensor
    directions: Tensor


@dataclass(frozen=True)
class Bank:
    """`S x size` coefficients, with all that it takes to evaluate and to update them.

    Attributes:
        points: Checks and encodes query points.
        outcome: Gives the distribution of new observations at checked points.
        update: By observations that the model has not been given.
    """

    coefficients: Tensor
    points: Callable[[Tensor], Tensor]
    paths: Paths
    system: InequalitySystem
    outcome: Callable[[Tensor], Family]
    update: Update | None = None

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size() if self.update is None else self.update.mean.shape[:-1]

    @cached_property
    def _repeats(self) -> dict[tuple[int, float] | None, Repeats]:
        return {}

    def values(self, X: Tensor, run_start: tuple[int, float] | None = None) -> Tensor:
        """The draws at some points without any update, `S x ... x q`; `run_start` is as in `Paths`."""
        if run_start not in self._repeats:
            self._repeats[run_start] = Repeats(dataclasses.replace(self.paths, run_start=run_start), self.coefficients)
        return self._repeats[run_start](self.points(X))

    @cached_property
    def centred(self) -> Tensor:
        """The coefficients less their mean."""
        with torch.inference_mode(False):
            return self.coefficients - self.coefficients.mean(0)

    @property
    def is_linear(self) -> bool:
        """Whether observations are linear in the coefficients. Like a fit, an update takes them to precede any map."""
        return self.paths.link.name == "identity"

    def features(self, X: Tensor) -> Tensor:
        """The value of each basis function: `... x q x size`."""
        return evaluation.features(self.paths.basis, self.points(X).double(), self.paths.linear)

    def tails(self, X: Tensor) -> Tensor:
        """What the draws add past the domain, `... x q x S`, or zeros `... x q x 1`. No update changes it.

        Along fibres the tails pass through the map, so there an updated bank is flat past the domain.
        """
        tails, points = self.paths.tails, self.points(X).double()
        if tails is None or self.paths.fibres is not None or not tails.is_past(points).any():
            return torch.zeros_like(points[..., :1])
        return tails.shared.added(points.flatten(0, -2)).mT.unflatten(0, points.shape[:-1])

    def latent_mean(self, features: Tensor, tails: Tensor) -> Tensor:
        """Of the standardised draws: `... x q`."""
        mean = self._mean_with_shape if self.update is None else self.update.mean
        return torch.einsum("...qk,...k->...q", features, mean) + tails.mean(-1)

    def deviations(self, features: Tensor, tails: Tensor) -> Tensor:
        """Of the standardised draws from their mean: `... x q x S`."""
        spread = features @ self.centred.mT + (tails - tails.mean(-1, keepdim=True))
        if self.update is None:
            return spread
        return spread - features @ self.update.directions.mT @ self.update.loadings.mT

    def draws(self, index: Tensor) -> Tensor:
        """The updated draws numbered `N x batch`, each pulled towards the mean until it has the shape."""
        if self.update is None:
            return self.coefficients[index]
        update = self.update
        loadings = update.loadings.expand(*index.shape, -1, -1)
        chosen = loadings.take_along_dim(index[..., None, None], -2)
        deviation = self.centred[index] - (chosen @ update.directions)[..., 0, :]
        wanted = update.mean + deviation
        return self.system.pulled_back(update.mean, wanted) if self.system.kinds else wanted

    def given(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> "Bank":
        """After `... x q x 1` observations, by the ensemble square-root filter (Whitaker and Hamill, 2002).

        That is the Gaussian rule for the mean and covariance of the draws, so the variance does not depend on `Y`.
        """
        old, count, features, tails = self.update, len(self.coefficients), self.features(X), self.tails(X)
        mean = self._mean_with_shape if old is None else old.mean
        centre, spread = self.latent_mean(features, tails)[..., None], self.deviations(features, tails)
        if self.is_linear:
            expected, spread = self.paths.loc + self.paths.scale * centre, self.paths.scale * spread
        else:
            values = self.paths.response(centre + spread)
            expected = values.mean(-1, keepdim=True)
            spread = values - expected
        variance = (
            self.outcome(self.points(X)).variance(expected[..., 0])[..., None] if noise is None else noise.to(expected)
        )
        spread = spread / count**0.5
        variance = (variance + GIVEN_FLOOR * spread.square().sum(-1, keepdim=True) + 1e-300)[..., 0]
        root = torch.linalg.cholesky(spread @ spread.mT + variance.diag_embed())
        white = torch.linalg.solve_triangular(root, spread, upper=False) / count**0.5
        directions = white @ self.centred
        loadings = torch.linalg.solve_triangular(root + variance.sqrt().diag_embed(), spread, upper=False).mT
        loadings = loadings * count**0.5
        if old is not None:
            directions = directions - white @ old.loadings @ old.directions
        surprise = torch.linalg.solve_triangular(root, Y.double() - expected, upper=False)
        furthest = self._with_shape(mean, mean + (surprise.mT @ directions)[..., 0, :] / REACH)
        mean = mean + REACH * (furthest - mean)
        if old is not None:
            loadings, directions = _joined(old.loadings, loadings, -1), _joined(old.directions, directions, -2)
        return dataclasses.replace(self, update=Update(mean, loadings, directions))

    @cached_property
    @outside_inference_mode()
    def _mean_with_shape(self) -> Tensor:
        """The mean of the draws. Where they turn at different places it may turn twice, and is then moved."""
        mean, system = self.coefficients.mean(0), self.system
        if not system.turns:
            return mean
        alike = system.violation(self.coefficients) <= system.tolerance
        inside = self.coefficients[alike].mean(0)
        return inside + REACH * (self._with_shape(inside, inside + (mean - inside) / REACH) - inside)

    def _with_shape(self, inside: Tensor, wanted: Tensor) -> Tensor:
        """`wanted`, changed only where it breaks the shape. Where no closed form can, it is pulled back to `inside`.

        Pulling back alone would stop the whole move at the first constraint that it meets.
        """
        system = self.system
        if not system.kinds:
            return wanted
        flat = wanted.reshape(-1, wanted.shape[-1])
        if (broken := system.violation(flat.detach()) > system.tolerance).any():
            flat = flat.index_put((broken,), mended(system.balanced(flat[broken]), system))
        return system.pulled_back(inside, flat.view(wanted.shape))


def _joined(old: Tensor, new: Tensor, dim: int) -> Tensor:
    return torch.cat([old.expand(*new.shape[:-2], -1, -1), new], dim)
