"""The commands that judge: validate, report and paper."""

import json
from pathlib import Path
from typing import Annotated

import typer

from lenssim.cli import options
from lenssim.cli.terminal import EXIT_STATUS, plain, print_tables, print_validation, tell
from lenssim.errors import InputError


def validate(
    store: options.Store,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
    prediction: options.PredictionFile = None,
    tolerance: options.Tolerance = 0.01,
    bands: options.Bands = None,
) -> None:
    """Judge a store. The exit status is 0 for pass, 1 for fail and 3 for inconclusive."""
    from lenssim.validation.verdict import validate as judge

    result = judge(store, prediction=prediction, tolerance=tolerance, bands=options.band_edges(bands))
    if as_json:
        print(json.dumps(result.to_dict(), indent=1, allow_nan=False))
    else:
        print_validation(result)
    raise typer.Exit(EXIT_STATUS[result.verdict])


def report(
    store: options.Store,
    out: Annotated[Path, typer.Option(metavar="FILE", help="FILE.html, or FILE.pdf for the figures.")] = Path(
        "report.html"
    ),
    prediction: options.PredictionFile = None,
    tolerance: options.Tolerance = 0.01,
    bands: options.Bands = None,
) -> None:
    """Write a store's verdict and figures as one self-contained page."""
    from lenssim.files.output import check_target, replacing
    from lenssim.files.provenance import provenance
    from lenssim.report.figures import figures
    from lenssim.report.page import html_page, write_pdf
    from lenssim.store.reading import as_dataset
    from lenssim.validation.verdict import validate as judge

    if out.suffix.lower() not in (".html", ".htm", ".pdf"):
        raise InputError(f"--out {out} has no known ending. Use .html for the page, or .pdf for the figures.")
    check_target(out, [prediction] if prediction else [])
    dataset, name = as_dataset(store), store.rstrip("/").rsplit("/", 1)[-1]
    result = judge(dataset, prediction=prediction, tolerance=tolerance, bands=options.band_edges(bands))
    drawn = figures(dataset, result, bands=options.band_edges(bands))
    chosen = {"tolerance": tolerance, "bands": bands}
    record = provenance(dataset.attrs, "phi", files={"prediction": prediction} if prediction else {}, options=chosen)
    with replacing(out) as path:
        if out.suffix.lower() == ".pdf":
            write_pdf(path, name, result, drawn, record)
        else:
            path.write_text(html_page(name, dataset, result, drawn, record), encoding="utf-8", errors="replace")
    print(plain(f"Wrote {out}. Verdict: {result.verdict}"))


def paper(out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the figures.")] = Path("paper")) -> None:
    """Draw the three figures of Okamoto & Hu (2003), and check the paper's numerical claims."""
    from lenssim.files.output import check_folder
    from lenssim.files.provenance import provenance, save_figure
    from lenssim.report.paper import LMAX, Paper
    from lenssim.report.tables import TextTable

    check_folder(out)
    tell(f"Computing full-sky and flat-sky noise for l ≤ {LMAX}…")
    results, record = Paper.computed(), provenance({}, "deflection", options={"paper": "Okamoto & Hu 2003"})
    for name, figure in results.figures().items():
        for ending in ("pdf", "png"):
            save_figure(figure, out / f"figure-{name}.{ending}", record, dpi=150)
    rows = [list(claim) for claim in results.claims()]
    print_tables([TextTable("Okamoto & Hu (2003)", ["claim", "found", "status"], rows)], numbers=False)
    tell(f"Wrote three figures to {out}, as PDF and PNG.")
