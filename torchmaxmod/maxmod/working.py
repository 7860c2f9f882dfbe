"""Another family's rows as the search sees them: Gaussian ones, renewed as the fit moves."""

import dataclasses

import torch

from torchmaxmod import _settings as settings
from torchmaxmod.basis import evaluation
from torchmaxmod.maxmod.fits import Fit, solve
from torchmaxmod.maxmod.sample import Anchor
from torchmaxmod.maxmod.setting import Setting

DISPERSIONS = torch.logspace(-4, 2, 61, dtype=torch.float64, device="cpu").tolist()  # of the negative binomial


def settled(setting: Setting, fit: Fit) -> tuple[Setting, Fit]:
    """Linearise around `fit` and train again, until it stays put."""
    if setting.problem.family.is_conjugate:
        return setting, fit
    for _ in range(settings.LINEARISATIONS):
        setting = setting.around(Anchor(fit.basis, fit.coefficients, _dispersion(setting, fit)))
        pilot = dataclasses.replace(fit.pilot, noise_range=setting.sample.noise_range)
        trained = pilot.trained(fit.basis, setting.data, settings.SCORING_ITERATIONS)
        old, fit = fit, solve(setting, fit.basis, trained.pilot, fit, trained.gaussian)
        moved = evaluation.evaluate(fit.basis, fit.coefficients - old.coefficients, setting.data.X)
        if (
            float(setting.data.weights @ moved.square()) < 2 * fit.pilot.noise
            and fit.pilot.noise > 0.9 * old.pilot.noise
        ):
            break  # by less than a nat
    return setting, fit


def _dispersion(setting: Setting, fit: Fit) -> float:
    problem, sample = setting.problem, setting.sample
    if not problem.family.size_name:
        return fit.pilot.noise * problem.scale**2 * sample.typical_weight
    if problem.family.is_quasi:
        return 1.0
    latent = problem.loc + problem.scale * evaluation.evaluate(fit.basis, fit.coefficients, setting.data.X)
    return max(
        DISPERSIONS,
        key=lambda value: float(sample.likelihood(sample.picked, value).log_density(sample.picked[:, 0], latent).sum()),
    )
