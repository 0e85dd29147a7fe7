"""What goes beside exported skies: our filters' spectra, the mask, and the campaign that reads estimates back."""

import filecmp
import hashlib
import logging
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import Campaign, effect_of, input_files
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.files.estimates import write_fields
from lenssim.files.output import check_folder, check_named, check_unnamed, replacing
from lenssim.files.parsing import flattened, overridden
from lenssim.files.provenance import check_table, provenance, write_csv
from lenssim.files.text import read_bytes
from lenssim.theory.spectra import CMB_SPECTRA

log = logging.getLogger(__name__)

PATTERNS = {"sky": "sky_{n:04d}.fits", "potential": "phi_{n:04d}.fits"}

_HEADING = "# Made by `lenssim export`, which replaces this file only as long as it is not edited: {}\n"


def mean_field_numbers(plan: Plan) -> range:
    """The numbers of the mean field's files. They lie far from the realizations, which can then be extended."""
    first = 10 ** max(6, len(str(plan.numbers.stop)))
    return range(first, first + plan.measurement.mean_field_skies)


def partner_step(plan: Plan) -> int:
    """The step between the numbers of a sky's file and its partners', which lie beyond those of the mean field."""
    return int(10 ** len(str(mean_field_numbers(plan).stop)))


class ReadBack:
    """The spectra, masks and campaign file of one export.

    Making one refuses whatever could not be written or run, before any sky is drawn.
    The campaign's input files are copied to `inputs`, so that the folder can be moved to another machine.
    """

    def __init__(
        self, plan: Plan, folder: Path, estimators: Sequence[str], campaign_file: Path | None, *, partners: bool
    ) -> None:
        originals = input_files(plan.campaign)
        self._folder = folder
        self.inputs = [*map(Path, originals.values()), *filter(None, [campaign_file])]
        copies = {setting: f"inputs/{setting}/{Path(file).name}" for setting, file in originals.items()}
        self._copies = {folder / copies[setting]: Path(file) for setting, file in originals.items()}
        self._settings = _settings(plan, estimators, copies)
        if partners:
            self._settings["simulations.partner_step"] = partner_step(plan)
        Plan(Campaign().with_settings(self._settings))
        check_table(folder / "spectra.csv", self.inputs)
        self._has_mask = is_older_export(folder / "mask.fits")
        if plan.survey.uneven and not self._has_mask:
            check_unnamed(folder / "mask.fits", self.inputs)
        if plan.campaign.experiment.mask_p:
            check_unnamed(folder / "mask_p.fits", self.inputs)
        for copy, original in self._copies.items():
            check_folder(copy.parent)
            if copy.exists() and original.exists() and not filecmp.cmp(copy, original, shallow=False):
                raise InputError(f"{copy} is no copy of {original}, and would be lost. Move it, or give another --out.")
        self.path = folder / "campaign.toml"
        if _is_edited(self.path):
            self.path = folder / "campaign.new.toml"
        check_named(self.path, self.inputs)
        if _is_edited(self.path):
            raise InputError(f"{self.path} has been edited, as has campaign.toml, and would be lost. Move it away.")

    def write(self, fixed: Fixed) -> None:
        ell, folder, attributes = np.arange(fixed.plan.multipoles.lmax + 1), self._folder, fixed.dataset.attrs
        columns: dict[str, Any] = {"l": ell, "beam": fixed.beam[ell]}
        if fixed.beam_p is not None:
            columns["beam_p"] = fixed.beam_p[ell]
        for kind, rows in (("response", fixed.cl_response), ("total", fixed.cl_total)):
            columns |= {f"{kind}_{name.upper()}": row for name, row in zip(CMB_SPECTRA, rows, strict=True)}
        write_csv(folder / "spectra.csv", columns, provenance(attributes, "C_l in uK^2"))
        for name, mask in (("mask", None if self._has_mask else fixed.mask), ("mask_p", fixed.mask_p)):
            if mask is not None:
                write_fields(
                    folder / f"{name}.fits", {"MASK": mask}, provenance(attributes, "mask"), COORDSYS=fixed.frame
                )
        for copy, original in self._copies.items():
            if not copy.exists():
                with replacing(copy) as temporary:
                    shutil.copyfile(original, temporary)
        if self.path.name != "campaign.toml":
            log.info("campaign.toml has been edited, and is kept. The export's own settings are in %s.", self.path)
        with replacing(self.path) as temporary:
            temporary.write_text(_signed(tomli_w.dumps(overridden({}, self._settings))), "utf-8")
        (folder / "estimates").mkdir(exist_ok=True)


def is_older_export(path: Path) -> bool:
    """Whether a FITS file is from a release that sealed none. It may have been edited, and is kept as it is."""
    start = read_bytes(path, 2880) if path.is_file() else b""
    return b"CREATOR = 'lenssim " in start and b"SEAL    =" not in start


def _settings(plan: Plan, estimators: Sequence[str], copies: dict[str, str]) -> dict[str, Any]:
    """The baseline's settings under dotted keys, with the files in the place of its draws and of its inputs."""
    settings = flattened(plan.campaign.model_dump(mode="json", exclude_none=True, exclude={"variants"}))
    for setting, copy in copies.items():
        if setting == "reconstruction.harden":
            settings[setting] = [x | {"file": copy} if isinstance(x, dict) else x for x in settings[setting]]
        else:
            settings[f"{setting}.file"] = copy
    if not set(estimators) <= set(plan.estimator.names):
        settings["reconstruction.estimators"] = list(dict.fromkeys([*plan.estimator.names, *estimators]))
    files = PATTERNS | {"observed": True, "n0": "drawn", "mean_field_first": mean_field_numbers(plan).start}
    for name in estimators:
        files |= {f"estimates.{name}.file": f"estimates/{name}_{{n:04d}}.fits", f"estimates.{name}.quantity": "phi"}
    kept = {key: value for key, value in settings.items() if (effect := effect_of(key)) and effect.exported}
    return kept | {f"simulations.{key}": value for key, value in files.items()}


def _signed(body: str) -> str:
    return _HEADING.format(hashlib.sha256(body.encode()).hexdigest()[:12]) + body


def _is_edited(path: Path) -> bool:
    if not path.is_file():
        return False
    text = path.read_text("utf-8", "replace")
    return text != _signed(text.partition("\n")[2])
