"""Under a family that is not conjugate, the search fits normal working rows, and renews them as the fit moves."""

import dataclasses
import math

import scipy.optimize

from torchmaxmod import _settings as settings
from torchmaxmod.basis import evaluation
from torchmaxmod.hyperparameters.noise import LEARNT_FLOOR
from torchmaxmod.maxmod.candidate import Candidate, solve
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.search_data import Anchor


def relinearised(context: Context, fit: Candidate) -> tuple[Context, Candidate]:
    """Linearise around `fit` and train again, until a pass changes the log likelihood by less than about a nat."""
    if context.problem.is_conjugate:
        return context, fit
    for _ in range(settings.MOST_REPAIRS):
        moved = context.around(anchor_at(context, fit))
        pilot = dataclasses.replace(fit.pilot, noise_range=moved.rows.noise_range)
        trained = moved.train(pilot, fit.basis, settings.QUICK_ITERATIONS)
        new = solve(moved, fit.basis, trained.pilot, fit, trained.gaussian)
        if context.options.late and not new.is_solved:
            break
        change = evaluation.evaluate(fit.basis, new.coefficients - fit.coefficients, moved.data.X)
        nats = float(moved.data.weights @ change.square()) / (2 * new.pilot.noise)
        noise_fell = new.pilot.noise < 0.9 * fit.pilot.noise
        context, fit = moved, new
        if context.options.late or (nats < 1 and not noise_fell):
            break
    return context, fit


def anchor_at(context: Context, fit: Candidate) -> Anchor:
    """Where to linearise next: at `fit`, with the dispersion and the family's other parameters that suit it."""
    rows, problem, table = context.rows, context.problem, context.rows.picked
    values = problem.scale * evaluation.evaluate(fit.basis, fit.coefficients, table.X)
    level, gaussian = problem.loc + table.offsets, fit.posterior[0]

    def loss(share: float, dispersion: float) -> float:
        return -float(rows.likelihood(table, dispersion).log_density(table.y, level + share * values).sum())

    # A fit that is worse than a constant has overshot, so its step is halved, as in a GLM's iterations.
    share, constant = 1.0, loss(0.0, rows.dispersion)
    while not loss(share, rows.dispersion) <= constant + 1 and share > 0 and not problem.is_additive:
        share /= 2
    if problem.family.is_quasi:  # The dispersion only scales the working rows, which the pilot's noise does.
        dispersion = 1.0
    elif not rows.known_noise:
        dispersion = fit.pilot.noise * rows.noise_unit
    else:
        # As in restricted maximum likelihood, the rows that the fit has used up do not count towards a variance.
        spent = (
            0.0
            if problem.family.is_discrete
            else rows.data.count * (1 - float(gaussian.residual_freedom()) / gaussian.rows.count)
        )
        centre, reach = math.log(problem.dispersion_unit), -math.log(LEARNT_FLOOR) / 2
        ends = (centre - reach * (1 if problem.family.is_discrete else 2), centre + reach)
        dispersion = math.exp(
            scipy.optimize.minimize_scalar(lambda x: loss(share, math.exp(x)) - spent * x / 2, bounds=ends).x
        )
    parameters = rows.likelihood(table, dispersion).refitted(table.y, level + share * values)
    return Anchor(fit.basis, share * fit.coefficients, dispersion, parameters)
