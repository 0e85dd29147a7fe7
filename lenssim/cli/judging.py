"""The commands that judge: validate, report and paper."""

import json
from pathlib import Path
from typing import Annotated

import typer

import lenssim
from lenssim.cli import options
from lenssim.cli.terminal import EXIT_STATUS, plain, print_tables, print_validation, tell
from lenssim.errors import InputError
from lenssim.files.output import check_named, check_unnamed, replacing, write_recorded
from lenssim.files.provenance import FOLDER_RECORD, figure_bytes, provenance
from lenssim.validation.checks import NOISE_LIMIT

Variant = Annotated[str | None, typer.Option(metavar="NAME", help="One of the store's variants, not its baseline.")]


def validate(
    store: options.Store,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
    prediction: options.PredictionFile = None,
    tolerance: options.Tolerance = 0.01,
    bands: options.Bands = None,
    variant: Variant = None,
    noise_limit: options.NoiseLimit = NOISE_LIMIT,
) -> None:
    """Judge a store. The exit status is 0 for pass, 1 for fail and 3 for inconclusive."""
    result = lenssim.validate(
        store,
        prediction=prediction,
        tolerance=tolerance,
        bands=options.band_edges(bands),
        variant=variant,
        noise_limit=noise_limit,
    )
    variants = variants_verdicts(store, tolerance=tolerance, noise_limit=noise_limit) if variant is None else {}
    if as_json:
        print(json.dumps(result.to_dict() | ({"variants": variants} if variants else {}), indent=1, allow_nan=False))
    else:
        print_validation(result, variants)
    raise typer.Exit(EXIT_STATUS[result.verdict])


def variants_verdicts(
    store: str, *, tolerance: float = 0.01, noise_limit: float = NOISE_LIMIT
) -> dict[str, dict[str, str]]:
    """Each variant's verdict and summary. A table or bands that were chosen for the baseline need not fit them."""
    from lenssim.store.variants import as_dataset, variant_names

    dataset, verdicts = as_dataset(store), {}
    for name in variant_names(dataset):
        try:
            result = lenssim.validate(dataset, tolerance=tolerance, variant=name, noise_limit=noise_limit)
            verdicts[name] = {"verdict": result.verdict, "summary": result.summary}
        except InputError as error:  # a damaged variant does not hide the others
            verdicts[name] = {"verdict": "inconclusive", "summary": str(error)}
    return verdicts


def report(
    store: options.Store,
    out: Annotated[Path, typer.Option(metavar="FILE", help="FILE.html, or FILE.pdf for the figures.")] = Path(
        "report.html"
    ),
    prediction: options.PredictionFile = None,
    tolerance: options.Tolerance = 0.01,
    bands: options.Bands = None,
    variant: Variant = None,
    noise_limit: options.NoiseLimit = NOISE_LIMIT,
) -> None:
    """Write a store's verdict and figures as one self-contained page."""
    from lenssim.report.page import html_page, write_pdf
    from lenssim.store.variants import as_dataset, stored_inputs

    if out.suffix.lower() not in (".html", ".htm", ".pdf"):
        raise InputError(f"--out {out} has no known ending. Use .html for the page, or .pdf for the figures.")
    dataset, name = as_dataset(store, variant), store.rstrip("/").rsplit("/", 1)[-1]
    title = f"Validation of {name}, variant {variant}" if variant else f"Validation of {name}"
    check_named(out, [*stored_inputs(store, [out]), *filter(None, [prediction])])
    result = lenssim.validate(
        dataset, prediction=prediction, tolerance=tolerance, bands=options.band_edges(bands), noise_limit=noise_limit
    )
    drawn = lenssim.figures(dataset, result, bands=options.band_edges(bands))
    chosen = {"tolerance": tolerance, "bands": bands, "noise_limit": noise_limit}
    record = provenance(dataset.attrs, "phi", files={"prediction": prediction} if prediction else {}, options=chosen)
    record |= {"verdict": result.verdict, "not_established": result.not_established}
    with replacing(out) as path:
        if out.suffix.lower() == ".pdf":
            write_pdf(path, title, result, drawn, record)
        else:
            path.write_text(html_page(title, dataset, result, drawn, record), encoding="utf-8", errors="replace")
    print(plain(f"Wrote {out}. Verdict: {result.verdict}"))


def paper(out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the figures.")] = Path("paper")) -> None:
    """Draw the three figures of Okamoto & Hu (2003), and check the paper's numerical claims."""
    from lenssim.report.paper import FIGURES, LMAX, Paper
    from lenssim.report.tables import TextTable

    paths = {out / f"figure-{name}{ending}": name for name in FIGURES for ending in (".pdf", ".png")}
    check_unnamed(out / FOLDER_RECORD)
    for path in paths:
        check_unnamed(path, record=out / FOLDER_RECORD)
    tell(f"Computing full-sky and flat-sky noise for l ≤ {LMAX}…")
    results, record = Paper.computed(), provenance({}, "deflection", options={"paper": "Okamoto & Hu 2003"})
    drawn = results.figures()
    files = {path: figure_bytes(drawn[name], path.suffix, record) for path, name in paths.items()}
    write_recorded(out / FOLDER_RECORD, record, files)
    rows = [list(claim) for claim in results.claims()]
    print_tables([TextTable("Okamoto & Hu (2003)", ["claim", "found", "status"], rows)], numbers=False)
    tell(f"Wrote three figures to {out}, as PDF and PNG.")
