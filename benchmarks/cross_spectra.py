"""Cross-spectra with tracers: four footprints, the coupling against NaMaster's, and the cost with the template's.

    python benchmarks/cross_spectra.py footprints [SKIES]
    python benchmarks/cross_spectra.py namaster PYTHON   # that of an environment with conda-forge's namaster
    python benchmarks/cross_spectra.py cost [LMAX]

The footprints are on a model of our sky at a fortieth of the multipoles, under a tapered hemisphere.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
from harness import describe_machine, row, sized
from share import survey as real_survey

import lenssim
from lenssim.add_ons.delensing.measurements import Delensed, DelensedWhole
from lenssim.add_ons.tracers.cross_spectra import Correction, CrossSamples
from lenssim.add_ons.tracers.measurements import TracerSample
from lenssim.add_ons.tracers.plan import lmax_tracers
from lenssim.add_ons.tracers.source import TracerSource
from lenssim.add_ons.tracers.variables import stored_tracers
from lenssim.arrays import inverse, resized
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.batch import Batch, work_for
from lenssim.simulation.chain import build_chain, prepared
from lenssim.simulation.control import Scores
from lenssim.simulation.measurements import MeanField, measurements_of
from lenssim.sky.gaussian import Component, draw_sky
from lenssim.sphere.alm import pair_spectra, per_mode
from lenssim.theory.correlations import coupled_bands
from lenssim.theory.quantities import in_convergence
from lenssim.theory.spectra import field_covariance, from_rows

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from tracers import CAP, FOOTPRINTS, survey, tracer, written

from lenssim.sphere.alm import mixed

TINY = ["footprints 16", "cost 32"]
EDGES, BATCH = [4, 8, 13, 18, 24], 16

NAMASTER = """
import sys, numpy as np, pymaster as nmt
masks, lmax = np.load(sys.argv[1]), int(sys.argv[2])
fields = [nmt.NmtField(mask, None, spin=0, lmax=lmax, lmax_mask=int(sys.argv[3])) for mask in masks]
workspace = nmt.NmtWorkspace.from_fields(*fields, nmt.NmtBin.from_lmax_linear(lmax, 4))
np.save(sys.argv[1], workspace.get_coupling_matrix())
"""


def masked_survey(folder: Path, skies: int) -> lenssim.Campaign:
    settings = {
        "experiment.mask": written(folder / "cap.fits", CAP),
        "sky.paired": True,
        "biases.mean_field": sized(128, tiny=2),
    }
    settings |= {"biases.share": 0.001, "reconstruction.transform": "batched"}
    tracers = (tracer(folder, name, weight, correlation=0.9) for name, weight in FOOTPRINTS.items())
    return survey(skies, settings, *tracers, estimators=["EB", "GMV"])


def from_control_skies(fixed: Fixed, matrix: np.ndarray, skies: int) -> dict[str, Correction]:
    """The corrections with no lensing: the score g of a Gaussian sky stands for φ, and C^φφ g for φ in the tracer.

    The untouched sky's normalized score takes the place of φ in the model. It reaches as far in L as the tracers do.
    """
    chain, plan, sky = build_chain(fixed), fixed.plan, fixed.plan.sky
    wide = Fixed(fixed.dataset, Plan(plan.campaign.with_settings({"reconstruction.lmax_phi": lmax_tracers(plan)})))
    spectra = from_rows(resized(wide.cl_unlensed, sky.lmax_observed) + wide.cl_noise)
    spectra = spectra.replace(
        bb=spectra.bb + np.interp(np.arange(spectra.lmax + 1), fixed.dataset["ell"], fixed.cl_total[2])
    )
    inverted = np.linalg.pinv(field_covariance(spectra)[:3, :3].T, rtol=1e-14).T
    score, found, powers = Scores(wide, chain.ours.transform), [], []
    for first in range(0, skies, BATCH):
        numbers = range(first, first + BATCH)
        fields = np.array(
            [draw_sky(stream, spectra, sky.precision) for stream in sky.streams(numbers, Component.CONTROL)]
        )
        scores = score(mixed(fields, inverted))[:, 0]
        found.append((chain.ours(chain.filter._survey(fields), numbers).gradient, scores))
        powers.append(pair_spectra(scores, scores))
    estimates, scores = (np.concatenate(each) for each in zip(*found, strict=True))
    estimates = in_convergence(estimates - estimates.mean(axis=0))
    true = chain.once(TracerSource).convergence(scores * per_mode(inverse(np.concatenate(powers).mean(axis=0)), scores))
    corrections = {}
    for name in stored_tracers(fixed):
        part = chain.once(TracerSource).signal(
            name, scores * per_mode(resized(fixed.cl_potential, lmax_tracers(plan)), scores)
        )
        signal, model = pair_spectra(estimates, part[:, None]) @ matrix.T, pair_spectra(true, part)[:, None] @ matrix.T
        ratio = signal.mean(axis=0) / model.mean(axis=0)
        # The scores' own power scales both, and is known only from these skies. The signal alone sets the error.
        corrections[name] = Correction(ratio, (signal - signal.mean(axis=0)) / model.mean(axis=0))
    return corrections


def footprints(skies: int = 4000) -> None:
    np.set_printoptions(precision=3, suppress=True, linewidth=150)
    with tempfile.TemporaryDirectory() as folder:
        dataset = lenssim.simulate(masked_survey(Path(folder), skies)).compute(scheduler="synchronous")
        samples = {name: CrossSamples.of(dataset, name, EDGES) for name in FOOTPRINTS}
        control = from_control_skies(samples["rim"].fixed, samples["rim"].matrix, 2 * skies)
    scores = []
    for name, each in samples.items():
        powers, own = each.dataset(), each.correction()
        swapped = powers["mean"] * own.value / samples["middle" if name == "rim" else "rim"].correction().value
        scores.append((own.value - control[name].value) / np.hypot(own.error, control[name].error))
        for index, estimator in enumerate(each.fixed.names):
            ratio, error = (powers[x].values[index] / each.input for x in ("mean", "error"))
            print(f"{name}, {estimator}: corrected over input {ratio} ± {error}")
            print(f"    correction {own.value[index]} ± {own.error[index]}")
            print(f"    from control skies {control[name].value[index]} ± {control[name].error[index]}")
            off = abs(swapped.values[index] / each.input - 1) / error
            print(f"    with another footprint's correction, the worst band is {off.max():.1f}σ off")
    print(
        f"Control skies against lensed ones, in {np.size(scores)} bands: "
        f"rms {np.sqrt(np.mean(np.square(scores))):.2f}σ, worst {np.abs(scores).max():.1f}σ"
    )


def namaster(python: str) -> None:
    """Each code gets the two maps. Ours interpolates them to its own grid, and NaMaster sums over their pixels."""
    with tempfile.TemporaryDirectory() as folder:
        fixed = Fixed(prepared(Plan(masked_survey(Path(folder), 4))))
        lmax, band, path = fixed.plan.multipoles.lmax_phi, lmax_tracers(fixed.plan), Path(folder) / "masks.npy"
        for name, weight in FOOTPRINTS.items():
            masks = np.array([CAP**2, np.ones(len(CAP)) if weight is None else weight])
            np.save(path, masks)
            subprocess.run([python, "-c", NAMASTER, path, str(band), str(band + lmax)], check=True)
            theirs, rows = np.load(path)[: lmax + 1], np.eye(lmax + 1)
            of_pixels = hp.anafast(*masks, lmax=band + lmax, iter=3)
            same, own = (
                abs(coupled_bands(rows, x, band) - theirs).max() / theirs.max()
                for x in (of_pixels, stored_tracers(fixed)[name].footprints[0])
            )
            print(f"{name}: off by {same:.1e} of the peak with the same mask spectrum, and {own:.1e} with ours")


def cost(lmax: int = 1000) -> None:
    """The processor time of each kind of sample in one batch of a masked, exactly lensed survey with partners."""
    describe_machine()
    ell = np.arange(2, 2 * lmax)
    kappa = lenssim.read_spectra("planck-2018").pp[ell] * (ell * (ell + 1) / 2) ** 2
    with tempfile.TemporaryDirectory() as folder:
        settings = {"tracers.galaxies.mask": {"latitude": 30}, "biases.share": 1, "reconstruction.lmin_b": lmax // 4}
        for kind, factor in (("cross", 1), ("power", 2)):
            np.savetxt(path := Path(folder) / f"{kind}.txt", np.column_stack([ell, factor * kappa]))
            settings[f"tracers.galaxies.{kind}"] = path
        plan = Plan(real_survey(lmax, **settings, **{"delensing.tracers": ["GMV", "galaxies"]}))
        chain, seconds = build_chain(Fixed(prepared(plan))), {}
    for count in (1, plan.output.at_once):  # the first loads the compiled code, and prepares what a worker keeps
        batch = Batch(chain, range(count), MeanField.of(None, 1), in_share=True)
        start = time.process_time()
        _ = batch.data  # lens the skies now, or the first sample to need them would be charged for it
        seconds["lensing"] = time.process_time() - start
        for kind in work_for(plan):
            start = time.process_time()
            for sample in batch.samples(kind):
                for measurement in (x for x in measurements_of(plan).values() if x.needs is kind):
                    measurement.compute(sample)
            seconds[kind] = time.process_time() - start
    templates = seconds.pop(Delensed) + seconds.pop(DelensedWhole)
    added = {"a tracer": (seconds.pop(TracerSample), 0.1), "the template, with the whole sky's,": (templates, 0.2)}
    for name, (own, limit) in added.items():
        row(f"lmax {lmax}: what {name} adds to a survey realization", [own / sum(seconds.values())], at_most=limit)


if __name__ == "__main__":
    part, *words = sys.argv[1:]
    {"footprints": footprints, "namaster": namaster, "cost": cost}[part](*(int(x) if x.isdigit() else x for x in words))
