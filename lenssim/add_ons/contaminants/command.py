"""The command `lenssim budget`."""

import json
from typing import Annotated, Any

import typer

import lenssim
from lenssim.cli import options
from lenssim.cli.judging import Variant
from lenssim.cli.terminal import plain, print_tables
from lenssim.errors import InputError


def budget(
    store: options.Store,
    bands: options.Bands = None,
    variant: Variant = None,
    estimator: Annotated[
        str | None, typer.Option(metavar="NAME", help="The estimator to show. Default: the best.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print every result as JSON, in place of tables.")] = False,
) -> None:
    """Show how far each contaminant moves the lensing amplitude, and which test would see it."""
    from lenssim.add_ons.contaminants.plan import contaminants_of
    from lenssim.add_ons.contaminants.tables import budget_lines, budget_tables
    from lenssim.campaign.plan import plan_of
    from lenssim.store.variants import as_dataset

    dataset = as_dataset(store)
    chosen = as_dataset(dataset, variant)
    if estimator is not None and estimator not in (names := chosen["estimator"].values.tolist()):
        raise InputError(f"--estimator {estimator} is not in this analysis. Choose from {', '.join(names)}.")
    if estimator and as_json:
        raise InputError("--json gives every estimator. Leave out --estimator.")
    result = lenssim.budget(dataset, bands=options.band_edges(bands), variant=variant)
    if as_json:
        print(json.dumps(_without_nan(result.to_dict()), indent=1, allow_nan=False))
        return
    print_tables(budget_tables(result, contaminants_of(plan_of(chosen)), estimator), numbers=False)
    for line in budget_lines(result):
        print(plain(line))


def _without_nan(content: dict[str, Any]) -> Any:
    """The content with null in the place of NaN and infinity, which JSON lacks."""
    return json.loads(json.dumps(content), parse_constant=lambda _: None)
