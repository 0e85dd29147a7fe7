"""The record of how a result was made, and its place in each kind of file."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from lenssim.files.output import check_unnamed, digest, write_recorded
from lenssim.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lenssim.arrays import FloatArray  # `lenssim --help` imports this file, and must not load NumPy

Record = dict[str, Any]

FOLDER_RECORD = "lenssim.json"

_CARDS = {
    "quantity": "QUANTITY",
    "polarization": "POLCCONV",
    "settings": "SETTINGS",
    "inputs": "INPUTS",
    "verdict": "VERDICT",
    "not_established": "UNPROVEN",
}
# The settings in which a slash is no part of a path, as in "uK/pixel".
_NOT_PATHS = ("units", "column", "columns", "hdu")


def provenance(
    attributes: Mapping[str, Any], quantity: str, *, files: Mapping[str, Path] = {}, options: Mapping[str, Any] = {}
) -> Record:
    """From the attributes of a store or a forecast; further input `files`; and the command's own `options`.

    It holds no date and names no folder, so that the same inputs give the same bytes wherever they lie.
    """
    inputs = json.loads(attributes.get("inputs", "{}"))
    inputs |= {name: digest(path) for name, path in files.items()}
    settings = json.loads(attributes.get("campaign", "{}")) | ({"command": dict(options)} if options else {})
    return {
        "lenssim": __version__,
        "quantity": quantity,
        "polarization": "COSMO",
        "settings": settings_without_folders(settings),
        "inputs": inputs,
    }


def settings_without_folders(settings: Any) -> Any:
    """Nested settings, in which each file has its name alone."""
    if isinstance(settings, Mapping):
        return {key: x if key in _NOT_PATHS else settings_without_folders(x) for key, x in settings.items()}
    if isinstance(settings, list):
        return [settings_without_folders(x) for x in settings]
    return PurePath(settings).name if isinstance(settings, str) else settings


def attributes_without_folders(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a store or a forecast, in whose campaign each file has its name alone."""
    if "campaign" not in attributes:
        return dict(attributes)
    return {**attributes, "campaign": json.dumps(settings_without_folders(json.loads(attributes["campaign"])))}


def text_without_folders(text: str, files: Iterable[str | Path]) -> str:
    """A message, without the folders of these `files`, and without those of any other absolute path."""
    folders = {str(folder) for file in files if (folder := PurePath(file).parent).name}
    known = [re.escape(f"{folder}/") for folder in sorted(folders, key=len, reverse=True)]
    return re.sub(rf"(?<![^\s'\"(=])({'|'.join([*known, '/'])})([^\s/]+/)*(?=\S)", "", text)


def as_attributes(record: Record) -> dict[str, str]:
    """For a dataset, with JSON where an entry is nested."""
    return {key: value if isinstance(value, str) else json.dumps(value) for key, value in record.items()}


def fits_cards(record: Record) -> list[tuple[str, str]]:
    # These are written as JSON's escapes: FITS has no DEL, and astropy ends a text at a quote before a slash.
    attributes, escapes = as_attributes(record), str.maketrans({"\x7f": "\\u007f", "'": "\\u0027"})
    cards = [(card, attributes[key].translate(escapes)) for key, card in _CARDS.items() if key in record]
    return [("CREATOR", f"lenssim {record['lenssim']}"), ("LONGSTRN", "OGIP 1.0"), *cards]


def figure_metadata(record: Record, suffix: str) -> dict[str, str]:
    """For `savefig`, as PNG, PDF or SVG."""
    where = "Subject" if suffix.lower() == ".pdf" else "Description"
    return {"Creator": f"lenssim {record['lenssim']}", where: json.dumps(record)}


def figure_bytes(figure: "Figure", suffix: str, record: Record, *, dpi: int = 150) -> bytes:
    """The content of a PNG, PDF or SVG file."""
    content = io.BytesIO()
    figure.savefig(content, format=suffix[1:].lower(), metadata=figure_metadata(record, suffix), dpi=dpi)
    return content.getvalue()


def sidecar(table: Path) -> Path:
    """CSV has no comments that every reader passes over, so its record stands beside it."""
    return table.with_name(f"{table.name}.json")


def check_table(table: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse a table whose name lenssim chose, or its record, that must not be replaced."""
    check_unnamed(table, inputs, sidecar(table))
    check_unnamed(sidecar(table), inputs)


def csv_bytes(columns: Mapping[str, "FloatArray"]) -> bytes:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([f"{value:.10g}" for value in row] for row in zip(*columns.values(), strict=True))
    return text.getvalue().encode()


def write_csv(out: Path, columns: Mapping[str, "FloatArray"], record: Record) -> None:
    """The table, and a record that holds the table's own digest, so that a stale one can be told."""
    content = csv_bytes(columns)
    write_recorded(sidecar(out), record | {"table": digest(content)}, {out: content})
