"""What release.py has firecrown and SOLikeT do, each in its own environment. Nothing here imports lenssim.

Each gives χ² twice: for the campaign's spectra, which are put in the place of its unbinned theory; and for its own
theory, at the cosmology of the built-in spectra planck-2018. `fiducial` has the campaign's two spectra from L = 0.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

PLANCK = {"H0": 67.32, "ombh2": 0.022383, "omch2": 0.12011, "mnu": 0.06, "tau": 0.0543, "ns": 0.96605}
PLANCK["As"] = float(np.exp(3.0448) * 1e-10)
BIAS = 2.0
# Which of the lensing spectrum and the cross-spectrum each likelihood takes.
SPECTRA = {"auto": [0], "cross": [1], "both": [0, 1]}


def _firecrown_cosmology() -> tuple[Any, dict[str, float]]:
    """firecrown's maker of cosmologies, and the parameters for it."""
    from firecrown.modeling_tools import CAMBExtraParams, CCLCreationMode, CCLFactory, PoweSpecAmplitudeParameter

    factory = CCLFactory(
        require_nonlinear_pk=True,
        creation_mode=CCLCreationMode.PURE_CCL_MODE,
        amplitude_parameter=PoweSpecAmplitudeParameter.AS,
        mass_split="single",
        camb_extra_params=CAMBExtraParams(halofit_version="mead2016"),
    )
    h = PLANCK["H0"] / 100
    parameters = {"Omega_c": PLANCK["omch2"] / h**2, "Omega_b": PLANCK["ombh2"] / h**2, "h": h, "n_s": PLANCK["ns"]}
    parameters |= {"A_s": PLANCK["As"], "m_nu": PLANCK["mnu"], "Neff": 3.044, "T_CMB": 2.7255}
    return factory, parameters | {"Omega_k": 0.0, "w0": -1.0, "wa": 0.0}


def galaxy_spectra(dndz: str, lmax: int) -> list[list[float]]:
    """The galaxies' spectra with the convergence and with themselves from L = 2, by firecrown's cosmology."""
    import pyccl
    from firecrown.updatable import ParamsMap

    factory, parameters = _firecrown_cosmology()
    factory.update(ParamsMap(parameters))
    cosmology, (z, density) = factory.create(), np.loadtxt(dndz).T
    galaxies = pyccl.NumberCountsTracer(cosmology, has_rsd=False, dndz=(z, density), bias=(z, BIAS + 0 * z))
    kappa = pyccl.CMBLensingTracer(cosmology, z_source=1100)
    return [pyccl.angular_cl(cosmology, x, galaxies, np.arange(2, lmax + 1)).tolist() for x in (kappa, galaxies)]


def firecrown(file: str, fiducial: list[list[float]]) -> dict[str, Any]:
    """For the lensing spectrum, the cross-spectrum and both: the two χ², and the code's own theory from L = 0."""
    import pyccl
    import sacc
    from firecrown.likelihood import ConstGaussian, TwoPoint
    from firecrown.likelihood._cmb import CMBConvergence
    from firecrown.likelihood.number_counts import NumberCounts
    from firecrown.modeling_tools import ModelingTools
    from firecrown.updatable import ParamsMap

    data_types = ["cmb_convergence_cl", "cmbGalaxy_convergenceDensity_cl"]
    factory, parameters = _firecrown_cosmology()
    tools, values = ModelingTools(ccl_factory=factory), ParamsMap(parameters | {"galaxies_bias": BIAS})
    tools.update(values)
    tools.prepare()

    class AtFiducial(TwoPoint):
        def compute_cells(self, ells: Any, *_: Any, **__: Any) -> Any:
            return np.array(fiducial[data_types.index(self.sacc_data_type)])[ells]

    def statistics_of(kind: type, spectra: list[int]) -> list[Any]:
        others = [CMBConvergence(sacc_tracer="ck"), NumberCounts(sacc_tracer="galaxies")]
        return [kind(data_types[index], CMBConvergence(sacc_tracer="ck"), others[index]) for index in spectra]

    def chi_squared(statistics: list[Any]) -> float:
        likelihood = ConstGaussian(statistics)
        likelihood.read(sacc.Sacc.load_fits(file))
        likelihood.update(values)
        return float(likelihood.compute_chisq(tools))

    def at_every_multipole(statistic: Any) -> list[float]:
        tracers = [source.get_tracers(tools)[0].ccl_tracer for source in (statistic.source0, statistic.source1)]
        return [0.0, 0.0, *pyccl.angular_cl(tools.get_ccl_cosmology(), *tracers, statistic.ells[2:])]

    results = {}
    for name, spectra in SPECTRA.items():
        own = statistics_of(TwoPoint, spectra)
        results[name] = {"fiducial": chi_squared(statistics_of(AtFiducial, spectra)), "own": chi_squared(own)}
        results[name]["theory"] = [at_every_multipole(each) for each in own]
    return results


def soliket(file: str, fiducial: list[list[float]], lmax: int) -> dict[str, Any]:
    """For the lensing spectrum and the cross-spectrum: the two χ², and the code's own theory from L = 0."""
    from cobaya.model import get_model

    likelihoods = {
        "auto": {"class": "soliket.LensingLiteLikelihood", "datapath": file, "lmax": lmax},
        "cross": {"class": "soliket.GalaxyKappaLikelihood", "datapath": file, "use_spectra": [["ck", "galaxies"]]},
    }
    camb = {"extra_args": {"lens_potential_accuracy": 4, "halofit_version": "mead2016", "lmax": 3000}}
    galaxies = {"b1": BIAS, "s1": 0.4}  # this slope has no magnification
    theories = {"camb": camb, "soliket.CCL": None}
    model = get_model({"likelihood": likelihoods, "theory": theories, "params": PLANCK | galaxies})
    model.loglikes({})
    auto, cross, ell = model.likelihood["auto"], model.likelihood["cross"], np.arange(lmax)
    to_kappa = (ell * (ell + 1) / 2) ** 2

    def chi_squared(likelihood: Any) -> float:
        return float(-2 * (likelihood.logp(**galaxies) - likelihood.data.norm_const))

    of_auto, (of_cross,) = model.provider.get_Cl()["pp"][:lmax] * to_kappa, cross.get_unbinned_theory(**galaxies)
    results = {
        "auto": {"own": chi_squared(auto), "theory": [of_auto.tolist()]},
        "cross": {"own": chi_squared(cross), "theory": [of_cross.tolist()]},
    }
    auto.provider = SimpleNamespace(get_Cl=lambda **_: {"pp": fiducial[0] / to_kappa.clip(1)})
    cross.get_unbinned_theory = lambda **_: [np.array(fiducial[1])[: len(of_cross)]]
    return {name: each | {"fiducial": chi_squared(model.likelihood[name])} for name, each in results.items()}
