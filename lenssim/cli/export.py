"""The command that hands skies to another pipeline: export."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lenssim.cli import options
from lenssim.cli.terminal import plain, tell
from lenssim.errors import IncompleteRunError, InputError

if TYPE_CHECKING:
    import xarray as xr

_HEADING = "# Made by `lenssim export`, which replaces this file only as long as it is not edited: {}\n"


def export(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the files.", show_default=False)],
    file: options.CampaignFile = None,
    nside: Annotated[int | None, typer.Option(help="Write maps of this nside, in place of alm.")] = None,
    estimator: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="What your pipeline estimates. Repeatable. Default: MV.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Local workers, or batch jobs. Default: fit the machine.")] = None,
    cluster: Annotated[Path | None, typer.Option(metavar="PROFILE.toml", help="A cluster to start.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster that is running.")] = None,
    assignments: options.Assignments = None,
    lmax: options.Lmax = None,
    realizations: options.Realizations = None,
    seed: options.Seed = None,
) -> None:
    """Write observed skies and their potentials as FITS. A campaign file beside them reads your estimates back."""
    from lenssim.execution.clusters.choice import with_workers
    from lenssim.execution.clusters.profile import Profile
    from lenssim.execution.export import export as write_skies
    from lenssim.files.estimates import check_nside
    from lenssim.files.output import check_folder
    from lenssim.theory.quantities import best_estimator
    from lenssim.theory.weights import CHOICES

    campaign = options.campaign_from(file, assignments, lmax, realizations, seed)
    names = estimator or [best_estimator(list(campaign.reconstruction.estimators or ["MV"]))]
    if unknown := [name for name in names if name not in CHOICES]:
        raise InputError(f"--estimator {unknown[0]} is unknown. Give any of {', '.join(CHOICES)}.")
    if scheduler is not None and (workers is not None or cluster is not None):
        raise InputError("An existing scheduler brings its own workers. Leave out --workers and --cluster, or it.")
    check_nside(nside)
    check_folder(out)
    profile = with_workers(Profile() if cluster is None else Profile.from_toml(cluster), workers)
    try:
        fixed = write_skies(campaign, out, nside, scheduler, profile)
    except KeyboardInterrupt:
        raise IncompleteRunError(
            f"Stopped. The finished files are kept in {out}, and the same command resumes."
        ) from None
    _write_survey(out, fixed)
    _write_campaign(out / "campaign.toml", _read_back(fixed, names))
    (out / "estimates").mkdir(exist_ok=True)
    print(plain(f"Wrote the skies and their potentials to {out}."))
    print(plain(f"For each sky_N.fits, write estimates/{names[0]}_N.fits. Then: lenssim run {out / 'campaign.toml'}"))


def _write_survey(out: Path, fixed: "xr.Dataset") -> None:
    """What a pipeline's filters need."""
    from lenssim.files.estimates import write_fields
    from lenssim.files.provenance import provenance, write_csv

    ell = fixed["ell"].values
    columns = {"l": ell, "beam": fixed["beam"].values[ell]}
    for kind in ("response", "total"):
        columns |= {
            f"{kind}_{name}": fixed[f"cl_{kind}"].sel(spectrum=name).values for name in fixed["spectrum"].values
        }
    write_csv(out / "spectra.csv", columns, provenance(fixed.attrs, "C_l in uK^2"))
    if "mask" in fixed:
        frame = fixed.attrs["coordinate_system"] or None
        write_fields(out / "mask.fits", {"MASK": fixed["mask"].values}, provenance(fixed.attrs, "mask"), COORDSYS=frame)


def _read_back(fixed: "xr.Dataset", names: list[str]) -> dict[str, Any]:
    """The campaign's settings under dotted keys, with the files in the place of its draws."""
    from lenssim.campaign.plan import plan_of
    from lenssim.execution.export import PATTERNS, set_aside
    from lenssim.files.parsing import flattened
    from lenssim.theory.spectra import BUILT_IN

    plan = plan_of(fixed)
    settings = flattened(plan.campaign.model_dump(mode="json", exclude_none=True))
    for key, value in settings.items():
        if key.endswith(".file") and value not in BUILT_IN:
            settings[key] = str(Path(value).absolute())
    for key in ("biases.pairs", "sky.paired", "reconstruction.curl"):
        del settings[key]
    files = PATTERNS | {"observed": True, "n0": "drawn", "mean_field_first": set_aside(plan).start}
    for name in names:
        files |= {f"estimates.{name}.file": f"estimates/{name}_{{n:04d}}.fits", f"estimates.{name}.quantity": "phi"}
    return settings | {f"simulations.{key}": value for key, value in files.items()}


def _write_campaign(path: Path, settings: dict[str, Any]) -> None:
    import hashlib

    from lenssim.files.output import replacing

    def signed(body: str) -> str:
        return _HEADING.format(hashlib.sha256(body.encode()).hexdigest()[:12]) + body

    sections: dict[str, str] = {"": ""}
    for key, value in settings.items():
        section, _, name = key.partition(".") if "." in key else ("", "", key)
        text = re.sub("\x7f", r"\\u007f", json.dumps(value, ensure_ascii=False, separators=(", ", " = ")))
        sections[section] = sections.get(section, f"\n[{section}]\n") + f"{name} = {text}\n"
    if path.exists() and (old := path.read_text("utf-8", "replace")) != signed(old.partition("\n")[2]):
        tell(f"{path} has been edited, and is kept. The export's own settings are in campaign.new.toml.")
        path = path.with_name("campaign.new.toml")
    with replacing(path) as temporary:
        temporary.write_text(signed("".join(sections.values())), "utf-8", "surrogateescape")
