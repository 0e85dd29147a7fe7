"""Which column of a table holds the noise curve or the beam that is asked for."""

import re
import warnings

import numpy as np

from lenssim.errors import InputError, LenssimWarning
from lenssim.files.columns import multipole_index
from lenssim.files.headings import curve_meaning, plain_name
from lenssim.files.table import Table

_FIELD = r"(?<![A-Z])(?:TT|EE|BB|TE)(?![A-Za-z])"


def curve_column(table: Table, choice: int | str | None, field: str, setting: str) -> int:
    """The index of the column chosen by number or name, or else of the one that the header gives to `field`."""
    names, width = table.names, table.values.shape[1]
    if choice is None:
        return _default_column(table, field, setting)
    index = choice - 1 if isinstance(choice, int) else [*names, plain_name(choice)].index(plain_name(choice))
    if not 0 <= index < width or index == multipole_index(table) or not (names or isinstance(choice, int)):
        named = f", or one of {', '.join(table.headings)}" if names else ""
        raise InputError(
            f"{setting}.column = {choice!r} is not among the values of {table.name}. "
            f"Give a number from 2 to {width}, where l is column 1{named}."
        )
    return index


def _default_column(table: Table, field: str, setting: str) -> int:
    columns = [i for i in range(table.values.shape[1]) if i != multipole_index(table)]
    headings = dict(enumerate(table.headings))
    remarks = [i for i in columns if np.isnan(table.values[:, i]).all() and not curve_meaning(headings.get(i, ""))]
    columns = [i for i in columns if i not in remarks] or columns
    if not headings and len(named := re.findall(_FIELD, table.comments.split("\n")[-1])) == len(columns) > 1:
        headings = dict(zip(columns, named, strict=True))  # a header that does not line up
    meanings = {i: curve_meaning(headings.get(i, "")) for i in columns}
    if field == "beam":  # one beam serves all fields, and B alone is its own symbol
        meanings = {i: None if plain_name(headings.get(i, "")) == "b" else meanings[i] for i in columns}
    wanted = "tt" if field == "beam" else field
    exact = [i for i in columns if plain_name(headings.get(i, "")) == wanted]
    fitting = exact or [i for i in columns if meanings[i] == wanted]
    fitting = fitting or [i for i in columns if meanings[i] == "polarization" and wanted != "tt"]
    unnamed = [i for i in columns if meanings[i] is None]
    if len(fitting) == 1:
        return fitting[0]
    listed = f"the columns {', '.join(table.headings)}" if table.headings else f"{len(columns)} columns of values"
    if not fitting and (not unnamed or set(meanings.values()) & {"tt", "ee", "bb", "polarization"}):
        if len(columns) == 1 and (field in ("beam", "profile") or meanings[columns[0]] == "error"):
            return columns[0]
        raise InputError(
            f"{table.name} has {listed}, and no values for {wanted.upper()}. "
            f"If another will do, name it in {setting}.column."
        )
    first, *rivals = fitting or unnamed
    spoken = list(dict.fromkeys(name.lower() for name in re.findall(_FIELD, table.comments)))
    # The first will do where all are versions of one field's curve, or where T leads, as is the custom.
    versions = len({re.sub(r"[\W\d_]", "", headings.get(i, "")) for i in (first, *rivals)}) == 1
    identical = all(np.array_equal(table.values[:, first], table.values[:, i]) for i in rivals)
    if identical or (len(spoken) == 1 and not fitting):
        return first
    question = f"{table.name} has {listed}, and nothing says which is meant. Name it in {setting}.column."
    if not versions or not (fitting or (wanted == "tt" and spoken[:1] in ([], ["tt"]))):
        raise InputError(question)
    if headings:
        warnings.warn(f"{question} Column {first + 1} is taken.", LenssimWarning, stacklevel=2)
    return first
