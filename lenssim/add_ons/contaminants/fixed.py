"""The contaminants' part in what is known before a sky is drawn."""

from lenssim.add_ons.contaminants.inputs import ContaminantReader
from lenssim.add_ons.contaminants.plan import contaminants_of
from lenssim.add_ons.contaminants.variables import with_contaminant
from lenssim.campaign.fixed import FixedHooks
from lenssim.campaign.inputs import Inputs
from lenssim.campaign.variables import Fixed


class ContaminantFixedPart(FixedHooks):
    def with_theory(self, fixed: Fixed, inputs: Inputs) -> Fixed:
        for name, settings in contaminants_of(fixed.plan).items():
            fixed = with_contaminant(fixed, name, ContaminantReader(inputs, name, settings).read())
        return fixed


HOOKS = ContaminantFixedPart()
