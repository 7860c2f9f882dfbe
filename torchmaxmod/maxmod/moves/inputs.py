"""Drop the inputs that do not matter."""

from collections.abc import Iterator

from torchmaxmod.maxmod.fit import Fit
from torchmaxmod.maxmod.moves.base import Proposal, named
from torchmaxmod.maxmod.scans.idle_inputs import input_charge, without_idle_inputs
from torchmaxmod.maxmod.survey import Survey


def inputs(fit: Fit, survey: Survey) -> Iterator[Proposal]:
    charge = input_charge(len(survey.context.inputs))
    layout = without_idle_inputs(fit.trained, survey.context.required_dims, charge)
    if dropped := sorted(fit.layout.axes.keys() - layout.axes.keys()):
        yield Proposal(f"drop {named(dropped)}", fit.changed(layout=layout), [fit.pilot], -charge * len(dropped), True)
