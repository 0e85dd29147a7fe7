"""Arguments that several commands share, and the campaign that they describe."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lenssim.errors import InputError

if TYPE_CHECKING:
    from lenssim.campaign.settings import Campaign


Quantity = Literal["phi", "deflection", "convergence"]
CampaignFile = Annotated[
    Path | None,
    typer.Argument(metavar="[CAMPAIGN.toml]", help="Settings; every one has a default.", show_default=False),
]
Store = Annotated[str, typer.Argument(metavar="STORE", help="A folder, or s3://bucket/prefix.", show_default=False)]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Any setting, by its dotted key. Repeatable.")
]
Lmax = Annotated[int | None, typer.Option(help="Highest CMB multipole: reconstruction.lmax.")]
Realizations = Annotated[int | None, typer.Option(help="Number of realizations.")]
Seed = Annotated[int | None, typer.Option(help="Seed of all random streams.")]
PredictionFile = Annotated[
    Path | None, typer.Option(metavar="TABLE", help="Judge this table of A_L and N_L, not ours.")
]
Tolerance = Annotated[float, typer.Option(help="A pass needs overall standard errors under this fraction.")]
NoiseLimit = Annotated[
    float, typer.Option(help="Without a prediction, a pipeline fails above this many times our noise.")
]
Bands = Annotated[
    str | None,
    typer.Option(metavar="EDGES", help="Band edges in L: 40,100,300 gives the bands 40 to 99 and 100 to 300."),
]


def band_edges(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(edge) for edge in text.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--bands {text} is not a list of whole numbers. Give edges such as 40,100,300.") from None


def campaign_from(
    file: Path | None, assignments: list[str] | None, lmax: int | None, realizations: int | None, seed: int | None
) -> "Campaign":
    from lenssim.campaign.settings import Campaign
    from lenssim.files.parsing import parse_assignments

    flags = {"reconstruction.lmax": lmax, "realizations": realizations, "seed": seed}
    overrides = parse_assignments(assignments or []) | {key: value for key, value in flags.items() if value is not None}
    return Campaign().with_settings(overrides) if file is None else Campaign.from_toml(file, overrides)
