"""The template of lensing B against theory on the whole sphere: from a tracer, from GMV, and from both.

    python benchmarks/template.py [SKIES [exact | first-order [LMIN_B]]]
    python benchmarks/template.py masked [SKIES]
    python benchmarks/template.py false-alarms [CAMPAIGNS]

The sky is a model of ours at a fifteenth of the multipoles, with noise like 2 µK·arcmin. The tracer's correlation with
κ is 0.7. B modes up to l = 24 are cleaned, and by default the estimator uses those from 25. The scatter that follows
each sky's own B power is taken out, since the mean of that is known.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from harness import sized

import lenssim
from lenssim.add_ons.delensing.filters import product_weights
from lenssim.add_ons.delensing.fixed import template_lenses
from lenssim.add_ons.delensing.flat_sky import same_sky_terms
from lenssim.add_ons.delensing.template import Template
from lenssim.add_ons.delensing.variables import TemplateTheory
from lenssim.add_ons.tracers.source import TracerSource
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.chain import build_chain, prepared
from lenssim.sphere.alm import pair_spectra, resize_alm
from lenssim.theory.spectra import field_covariance, from_rows
from lenssim.validation.statistics import controlled

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from skies import scale_model

TINY = ["16", "masked 40", "false-alarms 1"]
SCALE, LMAX, SKY_LMAX, CLEANED = sized((15, 128, 192, 24), tiny=(60, 36, 48, 6))
BATCH, MEAN_FIELD = 16, sized(128, tiny=8)
TEMPLATES = {"a tracer": ["galaxies"], "GMV": ["GMV"], "both": ["GMV", "galaxies"]}
MASKED = {"experiment.mask": {"latitude": 20, "apodization": 10}, "delensing.tracers": TEMPLATES["both"]}
MODES = (2 * np.arange(CLEANED + 1) + 1) * (np.arange(CLEANED + 1) >= 2)


def campaign(folder: Path, lensing: str, lmin_b: int) -> lenssim.Campaign:
    (unlensed, lensed), ell = scale_model(SCALE, SKY_LMAX), np.arange(SKY_LMAX + 1)
    kappa = unlensed.pp * (ell * (ell + 1) / 2) ** 2
    np.savetxt(folder / "cross.txt", np.column_stack([ell, kappa])[2:])
    np.savetxt(folder / "power.txt", np.column_stack([ell, kappa / 0.7**2])[2:])
    return lenssim.Campaign(
        spectra={"unlensed": unlensed, "lensed": lensed},
        experiment={"noise_t": 2.0 * SCALE, "beam_fwhm": 0},
        sky={"lmax": SKY_LMAX, "lensing": lensing},
        reconstruction={"lmax": LMAX, "lmin_b": lmin_b, "estimators": ["GMV"], "transform": "batched"},
        tracers={"galaxies": {"cross": folder / "cross.txt", "power": folder / "power.txt"}},
        delensing={"lmax": CLEANED},
    )


def sampling_error(fixed: Fixed) -> None:
    """The scatter of the sampled terms over eight seeds, and their size."""
    fields = template_lenses(fixed)
    in_phi = product_weights(fixed.products, fixed.dataset, dict(zip(fields.names, fields.weights, strict=True)))
    total = field_covariance(from_rows(fixed.cl_total))[:3, :3]
    with_phi = (fields.weights * fields.cross).sum(axis=0)
    seeds = range(sized(8, tiny=2))
    terms = [
        same_sky_terms(fixed.products, in_phi, total, fixed.cl_potential, with_phi, CLEANED, seed) for seed in seeds
    ]
    shares = (
        np.array(terms)
        @ MODES
        / (
            np.array(
                [
                    TemplateTheory(fixed.dataset).cl_template_expected,
                    TemplateTheory(fixed.dataset).cl_template_cross_expected,
                ]
            )
            @ MODES
        )
    )
    for what, values in zip(("power", "cross"), shares.T, strict=True):
        print(
            f"GMV: the terms of one sky are {values.mean():.2%} of the {what}, and scatter by {values.std(ddof=1):.2%}"
        )


def main(skies: int = 1600, lensing: str = "exact", lmin_b: int = CLEANED + 1) -> None:
    with tempfile.TemporaryDirectory() as folder:
        base = campaign(Path(folder), lensing, lmin_b)
        plans = {name: Plan(base.with_settings({"delensing.tracers": fields})) for name, fields in TEMPLATES.items()}
        chains = {name: build_chain(Fixed(prepared(plan))) for name, plan in plans.items()}
    chain, found = chains["both"], {name: [] for name in chains}
    for first in range(0, skies, BATCH):
        numbers = range(first, first + BATCH)
        phi = chain.source.potentials(numbers)
        filtered = chain.skies(numbers, phi=phi)
        estimates = chain.ours(filtered, numbers).gradient
        source = chain.once(TracerSource)
        tracers = {"galaxies": source.observed("galaxies", numbers, source.signal("galaxies", phi))}
        for name, each in chains.items():
            template = each.once(Template)(filtered[:, 1], estimates, tracers)
            b_modes = resize_alm(filtered[:, 2], CLEANED)
            pairs = (template, template), (template, b_modes), (b_modes, b_modes)
            found[name].append(np.column_stack([pair_spectra(*pair) @ MODES for pair in pairs]))
    for name, each in chains.items():
        fixed, (power, cross, bb) = each.fixed, np.concatenate(found[name]).T
        expected_power, expected_cross = (
            TemplateTheory(fixed.dataset).cl_template_expected @ MODES,
            TemplateTheory(fixed.dataset).cl_template_cross_expected @ MODES,
        )
        expected_bb, to_remove = (
            fixed.cl_cmb_expected[2, : CLEANED + 1] @ MODES,
            TemplateTheory(fixed.dataset).cl_lensing_b @ MODES,
        )
        left = to_remove - 2 * expected_cross + expected_power
        ratios = {"power": power / expected_power, "cross": cross / expected_cross}
        ratios["residual"] = (to_remove + bb - expected_bb - 2 * cross + power) / left
        results = ("{} {:.4f} ± {:.4f}".format(x, *controlled(y, bb - expected_bb)[:2]) for x, y in ratios.items())
        print(f"{name}, which leaves {left / to_remove:.1%}, over theory: {', '.join(results)}", flush=True)
    sampling_error(chains["GMV"].fixed)


def masked(skies: int = 800) -> None:
    """The verdict's checks on 60% of the sky. The optimal filter gets half the multipoles, and fewer skies."""
    by_filter = {
        "diagonal": {"realizations": skies, "biases": {"mean_field": MEAN_FIELD, "pairs": False}},
        "optimal": {
            "realizations": skies // 20,
            "biases": {"mean_field": max(2, MEAN_FIELD // 8), "pairs": False},
            "reconstruction.filter": "optimal",
            "reconstruction.lmax": LMAX // 2,
            "sky.lmax": SKY_LMAX // 2,
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        for kind, own in by_filter.items():
            chosen = campaign(Path(folder), "exact", CLEANED + 9).with_settings(MASKED | own)
            result = lenssim.validate(lenssim.simulate(chosen).compute(scheduler="synchronous"))
            for check in (check for check in result.checks if check.kind == "template" and check.overall):
                print(f"{kind}, over theory: {check.subject} {check.value:.4f} ± {check.error:.4f}, {check.status}")
            print(next(note for note in result.notes if note.startswith("The template of")), flush=True)


def false_alarms(campaigns: int = 600, size: int = 8) -> None:
    """Among masked campaigns with half the multipoles. They share no realization, but have one mean field."""
    settings = {"realizations": campaigns * size, "biases": {"mean_field": MEAN_FIELD, "pairs": False}}
    settings |= {"reconstruction.lmax": LMAX // 2, "sky.lmax": SKY_LMAX // 2}
    with tempfile.TemporaryDirectory() as folder:
        chosen = campaign(Path(folder), "exact", CLEANED + 9).with_settings(MASKED | settings)
        dataset = lenssim.simulate(chosen).compute(scheduler="synchronous")
    results = (lenssim.validate(dataset.isel(realization=slice(x, x + size))) for x in range(0, campaigns * size, size))
    kinds = Counter(str(result.failures[0].kind) for result in results if result.failures)
    print(f"{kinds.total()} of {campaigns} failed: {dict(kinds)}")


if __name__ == "__main__":
    words = [int(word) if word.isdigit() else word for word in sys.argv[1:]]
    if words[:1] == ["masked"]:
        masked(*words[1:])
    elif words[:1] == ["false-alarms"]:
        false_alarms(*words[1:])
    else:
        main(*words)
