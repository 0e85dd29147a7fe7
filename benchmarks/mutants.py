"""Faults that are planted in the pipeline of workflows/outside_pipeline.py, and what the verdict says of each.

A fault is an edit of that file's text, or a change of what the pipeline puts out. All are run as a function on whole,
first-order skies. A sample is run again under a mask with exact lensing: as a function, and through files.
"""

import argparse
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from distributed import LocalCluster
from harness import row

import lenssim
from lenssim.cli.app import app

TINY = ["--lmax 24 --realizations 4 --setups whole files --only south fiducial.table"]

SOURCE = (Path(__file__).parents[1] / "workflows" / "outside_pipeline.py").read_text()
WHOLE = ["experiment.beam_fwhm=20", "reconstruction.estimators=['EB']"]
MASKED = [*WHOLE, "sky.lensing=exact", "experiment.mask={latitude=15,apodization=15}", "biases.mean_field=8"]


@dataclass(frozen=True)
class Output:
    """The right pipeline's output for one sky, with what a fault may use to spoil it."""

    phi: Any
    curl: Any
    number: int
    setup: "Setup"

    def __post_init__(self) -> None:
        ell, m = hp.Alm.getlm(self.setup.lmax)
        vars(self).update(L=ell, M=m)

    def gaussian(self, seed: int) -> Any:
        """A Gaussian map with the power of the estimator's noise."""
        parts = np.random.default_rng(seed).normal(size=(2, len(self.L)))
        return np.where(self.M, [1, 1j] @ parts / 2**0.5, parts[0]) * np.sqrt(self.setup.noise[self.L])

    def on_sphere(self, alm: Any, gain: Callable[..., Any]) -> Any:
        """A field whose convergence is multiplied by a function of x, y and z."""
        nside, kappa = 1 << (self.setup.lmax - 1).bit_length() - 1, self.L * (self.L + 1.0)
        values = hp.alm2map(alm * kappa, nside) * gain(*hp.pix2vec(nside, np.arange(12 * nside**2)))
        return hp.map2alm(values, lmax=self.setup.lmax, iter=1) / kappa.clip(1) * (self.L >= 2)

    def rescaled(self) -> Any:
        return hp.almxfl(self.phi, np.sqrt((self.setup.signal + self.setup.noise) / hp.alm2cl(self.phi).clip(1e-99)))

    def of_input(self) -> Any:
        return hp.resize_alm(self.setup.read("phi", self.number), *[self.setup.lmax_phi] * 2, *[self.setup.lmax] * 2)

    def of_other_sky(self) -> Any:
        return self.setup.right(self.setup.read("sky", (self.number + 7) % self.setup.count))[0]


@dataclass(frozen=True)
class Mutant:
    """`cause` is a pattern that the first diagnosis should hold. `sample` marks those that every setup runs."""

    name: str
    cause: str
    edits: dict[str, str] = field(default_factory=dict)
    phi: Callable[[Any], Any] = lambda output: output.phi
    curl: Callable[[Any], Any] = lambda output: output.curl
    files: Callable[["Setup"], dict[str, Any]] | None = None  # spoils files, and gives the settings that read them
    sample: bool = False


def same_phases(setup: "Setup") -> dict[str, Any]:
    quiet = Setup(setup.folder / "quiet", [*MASKED, "experiment.noise_p=1e-6"], setup.lmax, setup.count, setup.address)
    for number in range(setup.count):
        sky, signal = setup.read("sky", number), quiet.read("sky", number)
        sky[2] = signal[2] + (sky - signal)[1]
        hp.write_alm(str(quiet.folder / f"same_{number}.fits"), list(sky))
        hp.write_alm(str(quiet.folder / f"EB_{number}.fits"), setup.right(sky)[0])
    files = {"sky": "same_{n}.fits", "estimates.EB.file": "EB_{n}.fits"}
    settings = {f"simulations.{key}": quiet.folder / name for key, name in files.items()}
    return settings | {"simulations.curl": None, "simulations.masked": True, "biases.mean_field": 0}


def other_potentials(setup: "Setup") -> dict[str, Any]:
    for number in range(setup.count):
        (setup.folder / f"other_{number}.fits").symlink_to(f"phi_{(number + 2) % setup.count:04}.fits")
    return {"simulations.potential": setup.folder / "other_{n}.fits"}


def band_powers(setup: "Setup") -> dict[str, Any]:
    return {"simulations.power.EB": setup.folder / "estimates" / "clkk_{n}.txt"}


FILTERED = 'e, b = hp.almxfl(sky[1], self.filters["EE"]), hp.almxfl(sky[2], self.filters["BB"])'
NORMS = 'self.norms = pytempura.get_norms(["EB"], response, response, total, 2, self.lmax)["EB"]'
PRODUCT = "product = b_map.conj() * raised - b_map * lowered.conj()"
FACTOR = "factor = -np.sqrt(ell * (ell + 1)) * (ell >= 2)"
ANALYSIS = "self.geometry.adjoint_synthesis(np.array([product.real, product.imag]), 1, lmax, lmax, 1)"
SPIN_3_ALONE = ANALYSIS.replace("product", "(b_map.conj() * raised)")
KAPPA = "kappa = (hp.alm2cl(*legs) / self.mask_factor - self.biases(other)) * (ell * (ell + 1) / 2) ** 2"
WRONG_LEG, NOISY = "wrong leg", "noise of EB is .* above the limit"
PLACE, ORDER = "depends on the place", "depends on M"

# fmt: off
MUTANTS = [
    # The kinds of fault that public codes have had.
    Mutant("the filter does not undo the beam", "a beam left in", {' * table["beam"]': ""}, sample=True),
    Mutant("the deflection is returned for φ", "the deflection in place", {FACTOR: "factor = -ell * (ell + 1)"}),
    Mutant("the gradient's factors are cut to integers", "factors that are cut",
           {"np.sqrt(factor.clip(0))": "np.sqrt(factor.clip(0)).astype(int)"}),
    Mutant("filtered B is made from E", WRONG_LEG, {"hp.almxfl(sky[2],": "hp.almxfl(sky[1],"}, sample=True),
    Mutant("the spin-3 term has the wrong sign", "a term .*the wrong sign", {"= b_map.conj()": "= -b_map.conj()"}),
    Mutant("the gradient is added to the curl", "a gradient is added", {"(curl, factor": "(curl + gradient, factor"},
           sample=True),
    Mutant("a leg gets its E in the place of B too", NOISY,
           {"up), 0 * e,": "up), hp.almxfl(e, self.response * up),",
            "down), 0 * e,": "down), hp.almxfl(e, self.response * down),"}, sample=True),
    Mutant("the noise of E and B has the same phases", "the same phases", files=same_phases),
    Mutant("a term of the curl has the wrong sign", "a term of the curl",
           {FACTOR: f"{FACTOR}; curl = curl - 2 * {SPIN_3_ALONE}[1]"}, sample=True),
    Mutant("E takes a narrower range of l, in the estimate and in A_L", NOISY,
           {NORMS: f'total["EE"][: self.lmax * 3 // 4] *= 1e12; {NORMS}'}),
    Mutant("N0 takes one order of two maps' legs twice", "N0 that is subtracted twice",
           {"return n0 + coupling": "return 2 * n0 + coupling"}, files=band_powers),
    # Others inside the estimator.
    Mutant("the spin-3 term is missing", "a term that is missing", {"= b_map.conj() * raised -": "= -"}),
    Mutant("a conjugate is missing", WRONG_LEG, {"lowered.conj()": "lowered"}),
    Mutant("E and B change places", WRONG_LEG, {FILTERED: f"{FILTERED}; e, b = b, e"}),
    Mutant("the gradient and the curl change places", "curl leaks", {"gradient, curl = self": "curl, gradient = self"}),
    Mutant("the factor ½ of B is missing", "2 too much", {"b / 2": "b"}),
    Mutant("the sign is wrong", "the wrong sign", {"factor = -np": "factor = np"}),
    Mutant("A_L is left out", "not normalized", {"factor * self.norms[0]": "factor"}),
    Mutant("A_L is shifted by one L", "shifted by one L",
           {"self.norms[0]": "np.r_[self.norms[0][1:], self.norms[0][-1]]"}),
    Mutant("A_L is for a lower lmax", "an A_L for l = 2 to about",
           {NORMS: NORMS.replace("total, 2", '{**total, "EE": total["EE"] * 1e12 ** (self.ell > 0.95 * self.lmax), '
                                 '"BB": total["BB"] * 1e12 ** (self.ell > 0.95 * self.lmax)}, 2')}),
    Mutant("the curl has the A_L of φ", "normalization of the curl", {"self.norms[1]": "self.norms[0]"}),
    Mutant("the grid has too few rings", NOISY, {"3 * self.lmax // 2 + 2": "self.lmax * 9 // 10"}),
    Mutant("the filters are far from the best", NOISY, {NORMS: f'total["BB"] *= 1 + (self.ell / 30) ** 3; {NORMS}'}),
    Mutant("the product is tapered toward the poles", PLACE,
           {PRODUCT: f"{PRODUCT}; product *= 1.2 * np.repeat(np.sin(self.geometry.theta), "
                     "self.geometry.nph.astype(int)) ** 0.8"}, sample=True),
    Mutant("U has the sign of the IAU", "wrong sign of U",
           {FILTERED: "sky = hp.map2alm(hp.alm2map(sky, 128) * [[1], [1], [-1]], lmax, iter=0); " + FILTERED}),
    # In its output.
    Mutant("twice the noise", NOISY, phi=lambda x: x.phi + x.gaussian(x.number), sample=True),
    Mutant("zero in the south and double in the north", PLACE,
           phi=lambda x: x.on_sphere(x.phi, lambda x, y, z: 1 + np.sign(z)), sample=True),
    Mutant("a dipole of 10% in the gain", PLACE, phi=lambda x: x.on_sphere(x.phi, lambda x, y, z: 1 + 0.1 * x),
           sample=True),
    Mutant("a hole of 10° in radius", PLACE, phi=lambda x: x.on_sphere(x.phi, lambda x, y, z: y + z < 1.393)),
    Mutant("more noise in one cap", "one part of the sky",
           phi=lambda x: x.phi + x.on_sphere(x.gaussian(x.number), lambda x, y, z: x > 0.8)),
    Mutant("±30% between even and odd L", "even L differs", phi=lambda x: x.phi * (1 + 0.3 * (-1.0) ** x.L),
           sample=True),
    Mutant("±30% between even and odd M", ORDER, phi=lambda x: x.phi * (1 + 0.3 * (-1.0) ** x.M), sample=True),
    Mutant("10% of the mirror image is added", r"L \+ M", phi=lambda x: x.phi * (1 + 0.1 * (-1.0) ** (x.L + x.M))),
    Mutant("M = 0 is doubled", "for M = 0", phi=lambda x: x.phi * (1 + (x.M == 0)), sample=True),
    Mutant("mmax is 3/4 of lmax", ORDER, phi=lambda x: x.phi * (0.75 * x.setup.lmax >= x.M)),
    Mutant("one L is 10% high", "at single L", phi=lambda x: x.phi * (1 + 0.1 * (x.L == 17)), sample=True),
    Mutant("a fixed spurious map", "a fixed map", phi=lambda x: x.phi + 0.3 * x.gaussian(99)),
    Mutant("a fixed spurious map as strong as the noise", "a fixed map", phi=lambda x: x.phi + x.gaussian(99),
           sample=True),
    Mutant("one sky of zeros", "Realization 2 ", phi=lambda x: x.phi * (x.number != 2), sample=True),
    Mutant("one sky has another's estimate", "Realization 3 ",
           phi=lambda x: x.of_other_sky() if x.number == 3 else x.phi, sample=True),
    Mutant("the gain changes by 5% from sky to sky", "changes from sky to sky",
           phi=lambda x: x.phi * (1 + 0.05 * (-1) ** x.number)),
    Mutant("garbage below L = 2", "below L = 2", phi=lambda x: x.phi + 1.0 * (x.L < 2), sample=True),
    Mutant("estimates rescaled to the fiducial power", "rescaled to a fiducial", phi=Output.rescaled, sample=True),
    Mutant("a Wiener-filtered map", "Wiener", sample=True,
           phi=lambda x: hp.almxfl(x.phi, x.setup.signal / (x.setup.signal + x.setup.noise).clip(1e-99))),
    Mutant("κ in place of φ", "κ in place of φ", phi=lambda x: x.phi * x.L * (x.L + 1) / 2),
    Mutant("0.5% too high", "a constant factor", phi=lambda x: 1.005 * x.phi),
    Mutant("nothing above half of lmax", "end at L", phi=lambda x: x.phi * (x.setup.lmax // 2 >= x.L)),
    Mutant("the estimates of other skies", "of other skies", phi=Output.of_other_sky),
    Mutant("the map is turned by 0.5° about the pole", "turned about the pole",
           phi=lambda x: x.phi * np.exp(1j * np.radians(0.5) * x.M)),
    Mutant("a tenth of the estimate is the input φ", "input φ has leaked",
           phi=lambda x: 0.9 * x.phi + 0.1 * x.of_input()),
    Mutant("the input φ is returned", "input φ has leaked", phi=Output.of_input),
    Mutant("half the curl leaks into φ", "curl leaks", phi=lambda x: x.phi + x.curl / 2, sample=True),
    Mutant("a curl of zero", "a curl of zero", curl=lambda x: 0 * x.curl, sample=True),
    Mutant("a curl of the wrong sign", "a curl of the wrong sign", curl=lambda x: -x.curl, sample=True),
    # In the files around it.
    Mutant("the potentials of other skies", "φ from another realization", files=other_potentials),
    Mutant("one fiducial table as all the band powers", "one fiducial table", files=band_powers,
           edits={KAPPA: "kappa = np.load(self.folder / 'fiducial.npy') * (ell * (ell + 1) / 2) ** 2"}),
    Mutant("N0 is left in the band powers", "N0 that is not", {"return n0 + coupling": "return coupling"},
           files=band_powers),
    Mutant("the band powers lack the mask's factor", "a missing mask factor", {KAPPA: f"{KAPPA} * self.mask_factor"},
           files=band_powers),
    Mutant("the band powers are of φ, and headed as κ", "potential φ",
           {KAPPA: f"{KAPPA} / (ell * (ell + 1) / 2).clip(1) ** 2"},
           files=band_powers),
]
# fmt: on
RIGHT = Mutant("no fault", "")


@cache
def edited(*edits: tuple[str, str]) -> dict[str, Any]:
    """The names that the pipeline's text defines, after these replacements."""
    source, names = SOURCE, {"__name__": "outside_pipeline"}
    for old, new in edits:
        if source.count(old) != 1:
            raise ValueError(f"The pipeline has {old!r} {source.count(old)} times, and not once.")
        source = source.replace(old, new)
    exec(compile(source, "outside_pipeline.py", "exec"), names)
    return names


class Setup:
    """Exported skies, and the campaigns that judge a pipeline on them."""

    def __init__(self, folder: Path, settings: list[str], lmax: int, count: int, address: str, *flags: str) -> None:
        self.folder, self.lmax, self.count, self.address = folder, lmax, count, address
        words = [f"--out={folder}", f"--lmax={lmax}", f"--realizations={count}", f"--scheduler={address}", *flags]
        app(["export", "--estimator=EB", *words, *(f"--set={x}" for x in settings)], standalone_mode=False)
        own = {"simulations": None, "biases.pairs": False, "reconstruction.curl": True}
        self.drawn = lenssim.Campaign.from_toml(folder / "campaign.toml", own)
        theory = lenssim.simulate(self.drawn)
        self.noise = np.nan_to_num(theory["noise"].values[0, 0], posinf=0)
        self.signal, self.beam = theory["cl_input_expected"].values, theory["beam"].values
        np.save(folder / "fiducial.npy", self.signal)
        self.lmax_phi = hp.Alm.getlmax(len(self.read("phi", 0)))
        self._right, self._known = edited()["Estimator"](folder), dict[bytes, Any]()

    def read(self, kind: str, number: int) -> Any:
        return hp.read_alm(self.folder / f"{kind}_{number:04}.fits", (1, 2, 3) if kind == "sky" else 1).astype(complex)

    def right(self, sky: Any) -> Any:
        """The output of the pipeline without a fault, which is computed once for each sky."""
        if (key := sky[1:, :20].tobytes()) not in self._known:
            self._known[key] = self._right(sky)
        return self._known[key]

    def pipeline(self, mutant: Mutant) -> Callable[[Any, int], dict[str, Any]]:
        """It takes a sky with its beam."""
        inside = mutant.edits and not mutant.files
        estimator = edited(*mutant.edits.items())["Estimator"](self.folder) if inside else self.right

        def estimates(sky: Any, number: int) -> dict[str, Any]:
            output = Output(*estimator(sky), number, self)
            return {"EB": mutant.phi(output), "curl_EB": mutant.curl(output)}

        return estimates

    def as_function(self, mutant: Mutant) -> lenssim.Validation:
        pipeline = self.pipeline(mutant)

        def with_beam(sky: Any, number: int) -> dict[str, Any]:
            return pipeline(np.array([hp.almxfl(x, self.beam) for x in sky]), number % self.count)

        return judged(self.drawn, with_beam)

    def through_files(self, mutant: Mutant) -> lenssim.Validation:
        pipeline, folder = self.pipeline(mutant), Path(tempfile.mkdtemp(dir=self.folder))
        for path in self.folder.glob("sky_*.fits"):
            if (number := int(path.stem[4:])) < 10**7:  # the partners' are for the band powers alone
                for name, alm in pipeline(self.read("sky", number), number % self.count).items():
                    hp.write_alm(str(folder / f"{name}_{number}.fits"), alm)
        settings = {"simulations.estimates.EB.file": folder / "EB_{n}.fits", "simulations.partner_step": None}
        settings["simulations.curl"] = {"EB": folder / "curl_EB_{n}.fits"}
        if mutant.files is band_powers:
            edited(*mutant.edits.items())["Pipeline"](self.folder).write_band_powers()
        settings |= mutant.files(self) if mutant.files else {}
        return judged(lenssim.Campaign.from_toml(self.folder / "campaign.toml", settings))


def judged(campaign: lenssim.Campaign, reconstruct: Any = None) -> lenssim.Validation:
    return lenssim.validate(lenssim.simulate(campaign, reconstruct=reconstruct).compute(scheduler="synchronous"))


def outcomes(judge: Callable[[Mutant], lenssim.Validation], mutants: list[Mutant], verbose: bool) -> Iterator[str]:
    """For each fault "named", "failed", "refused", "inconclusive" or "pass"."""
    for mutant in mutants:
        try:
            result = judge(mutant)
            outcome, said = result.verdict.replace("fail", "failed"), (result.diagnoses or [result.summary])[0]
        except lenssim.InputError as error:
            outcome, said = "refused", str(error)
        if outcome == "failed" and re.search(mutant.cause, said):
            outcome = "named"
        print(
            f"  {outcome:<13}{mutant.name}" + (f"\n{'':15}{said}" if verbose or outcome != "named" else ""), flush=True
        )
        yield outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--setups", nargs="+", default=["whole", "masked", "files"])
    parser.add_argument("--only", nargs="+", default=[""], help="patterns for the names of the faults to plant")
    parser.add_argument("--lmax", type=int, default=200)
    parser.add_argument("--realizations", type=int, default=32)
    parser.add_argument("--verbose", action="store_true", help="print every diagnosis")
    arguments = parser.parse_args()
    wanted = [mutant for mutant in MUTANTS if re.search("|".join(arguments.only), mutant.name)]
    chosen = {
        "whole": [mutant for mutant in wanted if not mutant.files],
        "masked": [mutant for mutant in wanted if mutant.sample],
        "files": [mutant for mutant in wanted if mutant.sample or mutant.files],
    }
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder, LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        for name in arguments.setups:
            sizes = arguments.lmax, arguments.realizations, cluster.scheduler_address
            flags = ["--partners"] if name == "files" else []
            setup = Setup(Path(folder, name), WHOLE if name == "whole" else MASKED, *sizes, *flags)
            judge = setup.through_files if name == "files" else setup.as_function
            right = [judge(RIGHT), *([judge(Mutant("", "", files=band_powers))] if name == "files" else [])]
            print(f"{name}, with no fault:", *right, sep="\n  ", flush=True)
            found = list(outcomes(judge, chosen[name], arguments.verbose))
            row(f"{name}: checks that the right pipeline fails", [sum(len(x.failures) for x in right)], at_most=0)
            row(f"{name}: faults that pass, of {len(found)}", [found.count("pass")], at_most=0)
            row(f"{name}: share that gets the right cause", [found.count("named") / max(1, len(found))], at_least=0.75)


if __name__ == "__main__":
    main()
