"""Which family and link `"auto"` takes. Whichever it is, the fit is one of the mean."""

import dataclasses
from collections.abc import Sequence

import gpytorch
import torch
from torch import Tensor

from torchmaxmod import _settings as settings
from torchmaxmod.basis.hat_basis import HatBasis
from torchmaxmod.errors import InputError
from torchmaxmod.families.base import Family
from torchmaxmod.families.lognormal import Lognormal
from torchmaxmod.families.normal import Normal
from torchmaxmod.families.student import Student
from torchmaxmod.hyperparameters.modules import Hyperparameters
from torchmaxmod.hyperparameters.noise import LearntLikelihood
from torchmaxmod.maxmod.context import Context
from torchmaxmod.maxmod.judge import Contestant, beats, predicts_better
from torchmaxmod.maxmod.noise import errors_of, log_errors, mean_noise
from torchmaxmod.maxmod.options import Options
from torchmaxmod.maxmod.search_data import SearchData
from torchmaxmod.maxmod.survey import Survey, additive_survey, expected_error, with_interactions, with_uneven_noise
from torchmaxmod.posterior.leave_one_out import left_out
from torchmaxmod.problem.noise import Noise
from torchmaxmod.problem.problem import Problem

# The rivals of the normal family without a link, in the order in which they are tried.
RIVALS = ((Lognormal, "log"), (Normal, "log"), (Student, "identity"), (Student, "log"))


def candidates(problem: Problem, own: Hyperparameters) -> list[Problem]:
    """The problem under each family and link that a fit may give it, with nothing learnt of its noise yet."""
    problem = dataclasses.replace(problem, noise=Noise(problem.noise.choice))
    if not problem.chooses_family:
        return [problem]
    stated = problem.stated_link
    first = Normal, stated or Normal.link_name
    plain = problem if (problem.family, problem.link.name) == first else problem.with_family(*first)
    rivals = [rival for rival in RIVALS if rival != first and stated in (None, rival[1])]
    return [plain, *filter(None, (_under(*rival, problem, own) for rival in rivals))]


def best_survey(contexts: Sequence[Context]) -> Survey:
    """The survey of the first problem, unless the judge prefers that of a later one.

    Each rival starts from the weights of a normal fit, so that the link and the noise are judged apart. Student's t
    is tried under the log link only if normal noise has `logged`, that is, has won under it.
    """
    even = with_interactions(additive_survey(contexts[0]))
    best = first = with_uneven_noise(even)
    logged = None
    for context in contexts[1:]:
        if context.options.late:
            break
        if context.problem.family is Lognormal:
            best = _by_logarithms(context, even, first) or best
        elif context.problem.family is Normal:
            logged = _by_log_link(context, first, best)
            best = logged or best
        elif normal := (first if context.problem.link == first.context.problem.link else logged):
            best = _by_student(context, normal, first, best) or best
    return best


def _by_logarithms(context: Context, even: Survey, first: Survey) -> Survey | None:
    """The lognormal survey if it wins. `even` is the normal one with constant noise, and `first` has its profile."""
    rival = _joined_unless_beaten(context, even, 2)
    if rival is None or _logs_scatter_more(rival):
        return None
    challenger = _contestant(rival, first, 2)
    if not beats(challenger, _contestant(even, first, 2)):
        return None
    # Relative noise is simpler than a profile. But skewed noise raises the likelihood of logarithms whatever the mean.
    pair = _contestant(first, first, 2), challenger
    if first.context.problem.noise.weighs and (beats(*pair) or predicts_better(*pair)):
        return None
    return with_uneven_noise(rival)


def _by_log_link(context: Context, first: Survey, best: Survey) -> Survey | None:
    """The survey of a mean whose effects multiply, with the same weights as `first`, if it beats the `best` so far."""
    problem, pilot = first.context.problem, first.best
    mean = context.problem.link.sign * (problem.loc + problem.scale * pilot.gaussian.fitted())
    # The link matters only if the mean varies by much of its own size. If even the noise suits logarithms, they won.
    is_wide = bool(mean.std() > settings.VARIED * mean.mean() and mean.min() > -mean.mean() - mean.std())
    is_settled = best is not first and best.context.problem.noise.profile is None
    is_clean = max(expected_error(pilot), mean_noise(first.context, pilot.gaussian)) < settings.CLEAN
    if is_settled or not is_wide or is_clean or problem.rows.sides is not None:
        return None
    rival = _joined_unless_beaten(context.under(problem.noise), first, 2)
    if rival is None:
        return None
    new, old = _contestant(rival, first, 2), _contestant(best, first, 2)
    # Where the noise grows with the mean, the function most likely varies in proportion too, so a tie goes to the link.
    sizes = problem.noise.variances(pilot.data.X).log()
    grows = problem.noise.weighs and bool(torch.corrcoef(torch.stack([sizes, mean]))[0, 1] > 1 / 2)
    if grows and best is first:
        new = dataclasses.replace(new, log_likelihood=new.log_likelihood + settings.DECISIVE)
    return with_uneven_noise(rival) if beats(new, old) else None


def _by_student(context: Context, normal: Survey, first: Survey, best: Survey) -> Survey | None:
    """The robust form of the `normal` survey, if it beats the `best` so far by absolute errors."""
    if not _has_outliers(best if best.context.problem.family is Lognormal else normal):
        return None
    rival = _joined_unless_beaten(context.under(normal.context.problem.noise), first, 1)
    if rival is None or not _keeps_the_mean(rival):
        return None
    return with_uneven_noise(rival) if beats(_contestant(rival, first, 1), _contestant(best, first, 1)) else None


def _joined_unless_beaten(context: Context, first: Survey, power: int) -> Survey | None:
    """A whole survey, unless its sum loses to that of `first`: interactions help all families about alike."""
    rival, as_sum = additive_survey(context), dataclasses.replace(first, joint=None, gain=0.0)
    if beats(_contestant(as_sum, first, power), _contestant(rival, first, power)):
        return None
    return with_interactions(rival)


@torch.no_grad()
def suits_logarithm(problem: Problem, own: Hyperparameters) -> bool:
    """Whether `family="auto"` would take the logarithm for the normal `problem`."""
    if problem.family is not Normal or problem.group is not None:
        return False
    problem = dataclasses.replace(problem, noise=Noise())
    if (other := _under(Lognormal, "log", problem, own)) is None:
        return False
    rows = (SearchData.of(p, own.suited_to(p, problem)) for p in (problem, other))
    return best_survey([Context(part, Options(), HatBasis({})) for part in rows]).context.problem.family is Lognormal


def _under(family: type[Family], link: str, problem: Problem, own: Hyperparameters) -> Problem | None:
    """The problem under `family`, unless the data, a constraint or a module would then mean something else."""
    in_own_units = problem.rows.variances is None and not (
        isinstance(own.likelihood, LearntLikelihood) and own.learns_noise
    )
    if in_own_units or not problem.standardize or type(own.mean_module) is not gpytorch.means.ConstantMean:
        return None
    try:
        return problem.with_family(family, link)
    except InputError:
        return None


def _contestant(survey: Survey, first: Survey, power: int) -> Contestant:
    """The better pilot of a survey, judged by that `power` of its errors in y, on the scale and weights of `first`."""
    context, rows, pilot, common = survey.context, survey.context.rows, survey.best, first.context.rows

    def losses() -> Tensor:
        problem, few = context.problem, context.data.first(settings.JOINT_ROWS)
        if problem.rows.sides is not None:  # The rows that were measured are no fair sample, so likelihoods decide.
            return few.y.new_zeros(1)
        gaussian = pilot.gaussian if pilot.data.count == few.count else pilot.pilot.gaussian(pilot.layout, few)
        latent = few.merged.y - left_out(gaussian, None, gaussian.data, few.count).residuals
        shift = problem.shift(gaussian.noise * problem.scale**2)
        offsets = (torch.zeros_like(rows.picked.y) + rows.picked.offsets)[: few.count]
        predicted = problem.link.inverse(problem.loc + shift + offsets + problem.scale * latent[few.labels])
        errors = (common.picked.y[: few.count] - predicted).abs() / common.picked.y.std(correction=0).clamp_min(1e-300)
        # The weights must be the same under every family, which known variances on the link's scale are not.
        weights = common.picked.weights[: few.count] / common.picked.weights.median()
        return few.by_label((1.0 if rows.known_noise else weights ** (power / 2)) * errors**power)

    log_likelihood = rows.log_jacobian + survey.additive.value + max(survey.gain, 0.0)
    if not context.problem.family.is_log_concave:
        log_likelihood -= settings.HEAVY_TAILS * context.data.count
    return Contestant(log_likelihood, losses)


def _logs_scatter_more(survey: Survey) -> bool:
    """Whether logarithms clearly scatter more than relative errors do, so that a fit to y itself is more precise.

    That is so where some values come close to zero, as with gamma noise, and never with lognormal noise.
    """
    context, gaussian = survey.context, survey.best.gaussian
    if not context.problem.is_conjugate:
        return False
    logs = log_errors(context, gaussian, errors_of(context, gaussian).y)
    relative = logs.softmax(0) * len(logs) - 1  # That is exp(e) / mean(exp(e)) - 1, in a form that cannot overflow.
    excess = logs.square() - settings.LOPSIDED * relative.square()
    return bool(len(excess) > 1 and excess.mean() > excess.std() / len(excess) ** 0.5)


def _keeps_the_mean(survey: Survey) -> bool:
    """Whether a robust fit's residuals have a mean within two standard errors of zero.

    Its outliers are then few, or lie on both sides. Otherwise they are a skewed tail or a part of the function, and the
    fit would predict less than the mean.
    """
    pilot = survey.additive if survey.best.data.count < survey.additive.data.count else survey.best
    residuals = survey.context.rows.noise_weights.sqrt() * (pilot.data.y - pilot.gaussian.fitted())
    # The residuals without their far tails show a skew more precisely, so they are held to one standard error.
    reach, error = settings.OUTLYING * residuals.abs().median(), residuals.norm()
    bulk = residuals.clamp(-reach, reach)
    return bool(residuals.sum().abs() < 2 * error and bulk.sum().abs() < max(error, 2 * bulk.norm()))


def _has_outliers(survey: Survey) -> bool:
    """Whether Student's t suits the leave-one-out errors so much better than a normal that it is worth a survey."""
    gaussian, rows = survey.best.gaussian, survey.best.data
    residuals = left_out(gaussian, None, rows, settings.JUDGED_ROWS).residuals
    judged = rows.labels < len(residuals)
    labels = rows.labels[judged]
    errors = (rows.y[judged] - rows.merged.y[labels] + residuals[labels]) * rows.weights[judged].sqrt()
    variance, zeros = errors.square().mean(), torch.zeros_like(errors)
    scale = errors.abs().median() / Student.inverse_cdf(errors.new_tensor(0.75)) + 1e-150
    gain = Student(scale.square()).log_density(errors, zeros) - Normal(variance).log_density(errors, zeros)
    return bool(variance > settings.CLEAN and gain.mean() > settings.HEAVY_TAILS)
