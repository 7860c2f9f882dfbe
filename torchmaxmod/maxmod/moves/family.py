"""Try the other families and links of `family="auto"`. Whichever it is, the fit is one of the mean."""

import dataclasses
from collections.abc import Iterator

import torch

from torchmaxmod.common import settings
from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.judge import judge, saving
from torchmaxmod.maxmod.moves.base import Proposal
from torchmaxmod.maxmod.moves.interactions import groupings
from torchmaxmod.maxmod.scans.forms import suits_better
from torchmaxmod.maxmod.survey import Survey
from torchmaxmod.maxmod.working_rows import WorkingRows

VARIED = 1 / 3  # Under noise, a link matters only if the mean's sd is at least this share of its size.
EXPLAINED = 0.9  # A link that saves this share of a sum's squared error has found that the effects multiply.


def transformation(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """The families that are normal on another scale. They cost no more than any training, so they are always tried."""
    if fit.rows.family == survey.candidates[0].family:
        yield from (_as_sum(fit, survey, rows) for rows in survey.candidates[1:] if _is_transformation(rows))


def family(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """The others, which are costly. Each changes either the link or the form of the noise."""
    problem, first = fit.rows.problem, survey.candidates[0].problem
    if max(fit.expected_error, fit.rows.mean_noise(fit.pilot.noise)) < settings.CLEAN:
        return  # The errors are those of the basis.
    for rows in survey.candidates[1:]:
        if rows.family in survey.sketches or _is_transformation(rows):
            continue
        other, is_same_scale = rows.problem, rows.problem.own_link == problem.own_link
        proposal = _as_sum(fit, survey, rows.under(problem.noise) if is_same_scale else rows)
        if other.family is problem.family:
            if _may_multiply(fit, other.link.sign):
                # Where the noise grows with the mean, the function most likely varies in proportion too.
                yield dataclasses.replace(proposal, charge=-settings.DECISIVE * _noise_grows(fit, other.link.sign))
        elif other.link in (problem.link, first.link) and suits_better(fit, other.family, max(proposal.charge, 0)):
            yield dataclasses.replace(proposal, is_simpler=problem.noise.weighs and not is_same_scale)


def first_family(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    """The family that the search began with, now with interactions. As a sum it may have lost only for lack of them."""
    first = survey.candidates[0].family
    if fit.rows.problem.link == first[1] or fit.context.options.structure == "tensor":
        return
    sketch = survey.sketches[first]
    if saving(survey.sketches[fit.rows.family], sketch)[0] > EXPLAINED:
        return
    joint = survey.joint(first)
    if not joint or joint.gain <= 0 or len(joint.fit.layout.axes) < 2:
        return
    if judge(joint.fit, fit.on_first(settings.JOINT_ROWS), 0.0, is_simpler=True).is_kept:  # on the first rows
        for proposal in groupings(sketch, joint.fit, survey, fit.layout.size):
            yield dataclasses.replace(proposal, what=f"{_name(sketch.rows)}, and {proposal.what}", is_simpler=True)


def _is_transformation(rows: WorkingRows) -> bool:
    return rows.problem.family.is_conjugate and rows.problem.link == rows.problem.own_link


def _as_sum(fit: Fit, survey: Survey, rows: WorkingRows) -> Proposal:
    return Proposal(
        _name(rows), *survey.resketched(fit, rows.under_sharing(fit.rows.sharing)), _charge(rows) - _charge(fit.rows)
    )


def _charge(rows: WorkingRows) -> float:
    return rows.problem.family.auto_charge * len(rows.picked.y)


def _name(rows: WorkingRows) -> str:
    return f"family {rows.problem.family.name} with the {rows.problem.link.name} link"


def _may_multiply(fit: Fit, sign: float) -> bool:
    """Whether the mean keeps about to one sign and varies by much of its own size."""
    mean = sign * fit.errors.predictions
    is_wide = mean.std() > VARIED * mean.mean() and mean.min() > -mean.mean() - mean.std()
    return bool(is_wide) and fit.rows.problem.rows.sides is None


def _noise_grows(fit: Fit, sign: float) -> bool:
    noise, mean = fit.rows.problem.noise, sign * fit.errors.predictions
    sizes = noise.variances(fit.rows.judged.merged.X[: len(mean)]).log()
    return noise.weighs and bool(torch.corrcoef(torch.stack([sizes, mean]))[0, 1] > 1 / 2)
