"""The combinations of settings that are refused, each with its reason."""

from lenssim.campaign.sections import Biases, Experiment, Reconstruction, Sky
from lenssim.campaign.simulations import Simulations


def conflicts_of(
    sky: Sky, experiment: Experiment, reconstruction: Reconstruction, biases: Biases, files: Simulations | None
) -> dict[str, object]:
    """Every combination of settings that is refused: its reason, and whether this campaign has it."""
    splits, pairs = experiment.splits, biases.pairs
    conflicts: dict[str, object] = {
        'reconstruction.transform = "batched" works in single precision only. Use "auto".': (
            reconstruction.transform == "batched" and reconstruction.precision == "double"
        ),
        'experiment.splits needs biases.pairs = true and sky.potential = "random". Set them.': (
            splits and (pairs is False or sky.potential == "fixed")
        ),
        'biases.pairs needs skies with different potentials. Set sky.potential = "random".': (
            pairs and sky.potential == "fixed"
        ),
    }
    if files is None:
        return conflicts
    return conflicts | {
        "simulations needs skies or estimates. Give simulations.sky, or simulations.estimates.MV and the like.": (
            not (files.sky or files.estimates)
        ),
        "Files have one sky for each potential. Leave out sky.paired and sky.potential.": (
            sky.paired or sky.potential == "fixed"
        ),
        "simulations.masked is for files that hold the beam and the noise. Set simulations.observed = true.": (
            files.masked and not files.observed
        ),
        "simulations.filtered is for files that hold the beam and the noise. Set simulations.observed = true.": (
            files.filtered and not files.observed
        ),
        "simulations.noise and simulations.partner belong to a team's skies. Give simulations.sky too.": (
            (files.noise or files.partner) and not files.sky
        ),
        "simulations.partner is for N0 and N1 by our estimators or a function. Leave it out, or leave out "
        "simulations.estimates and biases.pairs = false.": files.partner and (files.estimates or pairs is False),
        "simulations.splits needs a place for them in simulations.noise. Write {split} there.": (
            files.splits and not files.has_split_noise
        ),
        "experiment.splits divides noise that lenssim adds. Leave it out, or give the skies without their noise "
        "and, if you have it, each split's noise as simulations.noise with {split}.": (
            splits and (files.estimates or ((files.observed or files.noise) and not files.has_split_noise))
        ),
        "experiment.sources are not added to files. Add them there, and set simulations.observed = true.": (
            experiment.sources and files.sky and not files.observed
        ),
        "Files of estimates hold no curl. Give it as simulations.curl, or leave out reconstruction.curl.": (
            files.estimates and reconstruction.curl and not files.curl
        ),
        "simulations.curl needs files for each name in simulations.estimates, and for no other. Give the same names.": (
            files.curl and files.curl.keys() != files.estimates.keys()
        ),
        "N0 and N1 need our estimators, a function, or estimates of the skies of `lenssim export --partners`. Leave "
        "out biases.pairs, or give simulations.partner_step.": files.estimates and pairs and not files.partner_step,
        "simulations.partner_step is for estimates of partner skies. Give simulations.estimates, or leave it out.": (
            files.partner_step and not files.estimates
        ),
        "reconstruction.reference is our estimate on the same skies. Give simulations.sky, or leave it out.": (
            reconstruction.reference and not files.sky
        ),
    }
