"""The report as one self-contained HTML page, or as a PDF."""

import base64
import json
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.settings import ADD_ONS
from lenssim.files.parsing import flattened
from lenssim.files.provenance import Record, figure_bytes, figure_metadata, settings_without_folders
from lenssim.report.add_on_figures import FigureHooks
from lenssim.report.tables import FAILED, LEGEND, check_tables, failure_lines
from lenssim.validation.verdict import Validation

_CAPTIONS = {
    "response": (
        "Response",
        "Each estimate's correlation with the input potential, over the potential's own power. "
        "The line is what theory expects, and a band holds if its point lies in the shade. Bars are one standard "
        "error; a red cross marks a failed band, a hollow point one that is not judged, and a triangle one "
        "off the scale.",
    ),
    "paired_response": (
        "Paired response",
        "The same for half the difference of the estimates from +φ and −φ, which drops every even order in φ.",
    ),
    "correlation": (
        "Correlation with ours",
        "It is 1 for a pipeline with our filters, and lower the more they differ.",
    ),
    "noise_ratio": (
        "Noise over ours",
        "The power of all that is not φ in the pipeline's estimates, over that in ours.",
    ),
    "residual": (
        "The residual",
        "The pipeline's estimate less its fit to ours, in places of equal observed area. On the left is the "
        "pipeline's gain over ours, less any part that follows the mask or the depth. It should be 0 everywhere.",
    ),
    "pipeline_power": ("Debiased power", "The pipeline's spectra over that of each sky's own φ, in its own bands."),
    "noise": ("Noise", "The estimates' power on a Gaussian control sky with the total spectra, over the analytic N_L."),
    "curl": ("Curl null test", "A potential makes no curl, so the curl estimates must not correlate with it."),
    "power": (
        "Power",
        "The estimates' power on the lensed sky, over signal + N0 + N1. The shade allows for N1's error.",
    ),
    "power_parts": ("Signal, N0 and N1", "The three parts of that power, and their sum against the measured bands."),
    "excess": (
        "Excess on the lensed sky",
        "N1 and terms in φ⁴ raise the error of an estimate above N_L. That is physics, and this ratio is not judged.",
    ),
    "correlations": ("Correlations between estimators", "Averaged over all L. The MV weights depend on them."),
    "convergence": (
        "Convergence",
        "The overall response, and the errors that a pass needs under the tolerance, as realizations are added.",
    ),
    "band_powers": ("Band powers", "Each half of the realizations is debiased with the corrections of the other."),
    "maps": ("One realization", "The input, and what the estimator recovers of it."),
}


def _caption(figure: str) -> tuple[str, str]:
    """The title and the caption of a figure, by its name."""
    captions = dict(_CAPTIONS)
    for add_on in hooks_of(FigureHooks, ADD_ONS):
        captions |= add_on.captions
    return captions[figure]


def html_page(
    title: str, dataset: xr.Dataset, result: Validation, figures: Mapping[str, Figure], record: Record
) -> str:
    return rendered(
        "page.html.jinja",
        record,
        title=title,
        result=result,
        failures=failure_lines(result),
        figures=[(key, *_caption(key), as_png(x, record), x.get_figwidth()) for key, x in figures.items()],
        tables=list(check_tables(result)),
        legend=LEGEND,
        settings=effective_settings(plan_of(dataset)),
        versions=json.loads(dataset.attrs["versions"]),
    )


def write_pdf(path: Path, title: str, result: Validation, figures: Mapping[str, Figure], record: Record) -> None:
    lines = [f"Verdict: {result.verdict}", result.summary, *result.diagnoses[1:], *result.notes, *failure_lines(result)]
    write_pages(path, title, lines, [(_caption(key)[0], figure) for key, figure in figures.items()], record)


def rendered(template: str, record: Record, **values: Any) -> str:
    """Autoescaping keeps users' names and paths text."""
    environment = Environment(loader=PackageLoader("lenssim.report", "."), autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render(record=json.dumps(record), failed_mark=FAILED, **values)


def rendered_markdown(template: str, **values: Any) -> str:
    """Nothing is escaped, so a template must put users' text in a block of code."""
    loader = PackageLoader("lenssim.report", ".")
    environment = Environment(loader=loader, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    return environment.get_template(template).render(**values)


def write_pages(
    path: Path, title: str, lines: Iterable[str], figures: Iterable[tuple[str, Figure]], record: Record
) -> None:
    """A PDF with the title and the lines on its cover, and then one figure to a page, under its heading."""
    cover = Figure(figsize=(9.9, 5))
    cover.text(0.05, 0.92, textwrap.fill(title, 60), size=18, va="top", weight="bold", parse_math=False)
    cover.text(0.05, 0.76, "\n".join(textwrap.fill(line, 110) for line in lines), va="top", parse_math=False)
    with PdfPages(path, metadata=figure_metadata(record, ".pdf")) as pages:
        pages.savefig(cover)
        for heading, figure in figures:
            text = figure.suptitle(heading, parse_math=False)
            pages.savefig(figure, dpi=150)
            text.set_text("")  # a page has headings of its own


def effective_settings(plan: Plan) -> dict[str, Any]:
    """The settings that a page lists: not those that are off or overridden, or change only how the work is done."""
    campaign, experiment = plan.campaign, plan.campaign.experiment
    settings = flattened(settings_without_folders(campaign.model_dump(mode="json", exclude_none=True)))
    depth_sets_noise = experiment.depth is not None and experiment.depth.kind == "noise"
    white_p = not (experiment.noise_ee and experiment.noise_bb)
    idle = {
        "experiment.preset": True,  # its values are listed
        "experiment.noise_t": experiment.noise_tt and not (depth_sets_noise and white_p),
        "experiment.noise_p": not white_p,
        "experiment.beam_fwhm": experiment.beam,
        "experiment.beam_fwhm_p": experiment.beam_p,
        "experiment.mask.apodization": not (experiment.mask and experiment.mask.apodization),
        "sky.potential": not plan.source.draws_skies,
        "reconstruction.filter": not plan.survey.uneven,
        "reconstruction.te": {"TE", "MV"}.isdisjoint(plan.estimator.names),
        "reconstruction.transform": True,
        "biases.mean_field": not plan.measurement.mean_field_skies,
        "first": not campaign.first,
    }
    return {
        key: ", ".join(map(str, value)) if isinstance(value, list) else value
        for key, value in settings.items()
        if not (idle.get(key) or key.startswith("output.") or value is False or value in ([], {}))
    }


def as_png(figure: Figure, record: Record) -> str:
    return base64.b64encode(figure_bytes(figure, ".png", record, dpi=140)).decode()
