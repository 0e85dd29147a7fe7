"""Tables of numbers against a multipole, from text, FITS or NumPy files."""

import csv
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.errors import InputError
from lenssim.files.fits import open_fits
from lenssim.files.headings import BRACKETS, curve_meaning, plain_name, plain_names
from lenssim.files.npy import is_numpy, read_arrays
from lenssim.files.text import MAX_TEXT_BYTES, is_fits, read_text

log = logging.getLogger(__name__)

MAX_ELL = 200_000
MAX_COLUMNS = 200
_LONGEST_LINE = 1_000_000
_BY_ROWS = "Give a table with one line for each multipole, and transpose one that has them along a row."

_COMMENT = re.compile(r'["\t]*(#(?!N/A|DIV/0!|(REF|NUM|VALUE)!)|%|!|//|```)')  # but not a spreadsheet's error
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_REMARKS = re.compile("note|remark|comment|unnamed", re.IGNORECASE)
_ROW_COUNTER = re.compile(r"(index|idx|row|bin|band|num|unnamed).*|id|no|[ijn]?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.'’\s]\d{3})+")
_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[edq]([+-]?[0-9]+)|([+-][0-9]{3}))?|[+-]?(?:nan|inf|infinity)"
)


@dataclass(frozen=True)
class Table:
    """A file's numbers. `values` is (row, column), with NaN where a row is at fault; `faults` says why, by row."""

    name: str
    values: FloatArray
    lines: IntArray
    headings: tuple[str, ...] = ()
    comments: str = ""
    faults: dict[int, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return plain_names(self.headings)

    def multipole_error(self, ell: FloatArray, row: int, remedy: str) -> InputError:
        """The refusal of a row whose multipole, among `ell`, does not follow the one before."""
        value, last = ell[row], ell[row - 1] if row else -np.inf
        causes = {
            "l is missing, NaN or infinite. Mend the line.": not np.isfinite(value),
            f"{value:.3f} is not a multipole. Write l with no thousands separator.": (
                1 <= value < max(last, 2) and value % 0.5
            ),
            f"l repeats or runs backward: {value:g} follows {last:g}. {remedy}": value <= last,
            f"{value:g} is not a multipole. Give whole numbers from 0 to {MAX_ELL} for l.": (
                not (0 <= value <= MAX_ELL and value % 1 == 0)
            ),
        }
        gap = f"l has a gap: {value:g} follows {last:g}. {remedy}"
        return self.error(row, next((cause for cause, holds in causes.items() if holds), gap))

    def heading(self, column: int) -> str:
        """A column's heading. Of a header that does not line up, it is all after the l, or any product with C_l."""
        line = self.comments.split("\n")[-1].lstrip("#%!/ ")
        first, *rest = re.split(r"[\s,;]+", line, maxsplit=1)
        unaligned = "".join(rest if plain_name(first) == "l" else re.findall(r"[^\s*]+ ?[*×] ?[CDN]\S*", line))
        return self.headings[column] if self.headings else unaligned

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.name}, line {self.lines[row]}: {self.faults.get(row, problem)}")


def read_table(path: Path, advice: str = "Give a table with a row for each multipole.") -> Table:
    """The table in a text, FITS or NumPy file. `advice` ends the refusal of a file that holds something else."""
    if is_fits(path):
        table = _fits_table(path, advice)
    else:
        table = _numpy_table(path, advice) if is_numpy(path) else parse_table(read_text(path), str(path))
    rows, columns = table.values.shape
    if columns > max(rows, 3) and (np.diff(table.values[0]) >= 1).all():
        raise InputError(f"{path} has its multipoles along its first row. Transpose it. {advice}")
    if word := _other_word_for_l(table.headings, table.values):
        log.info("The column %s of %s is taken for l", word, path)
        return replace(table, headings=tuple("l" if heading == word else heading for heading in table.headings))
    return table


def _other_word_for_l(headings: Sequence[str], values: FloatArray) -> str | None:
    """The heading of the one column that can be l: it rises like l, counts no rows, and most others name a curve."""
    unknown = {x: column for x, column in zip(headings, values.T, strict=False) if not curve_meaning(x)}
    if {"l", "lmin"} & set(plain_names(headings)) or 2 * len(unknown) > len(headings):
        return None
    found = [x for x, column in unknown.items() if _rises_like_l(column) and not _ROW_COUNTER.fullmatch(plain_name(x))]
    return found[0] if len(found) == 1 else None


def _rises_like_l(column: FloatArray) -> bool:
    column = column[np.isfinite(column)]
    return bool(len(column) > 2 and (np.diff(column) >= 1).all() and (column % 0.5 == 0).all())


def parse_table(text: str, name: str) -> Table:
    """The table in a text: rows of numbers below any comments, titles and a header."""
    lines = _filled_lines(text.replace("−", "-"), name)
    body = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    start = next((index for index, (_, line) in enumerate(body) if _is_data(line)), len(body))
    _check_shape(name, len(body) - start, 1)
    sound = [line for _, line in body[start : start + 50]]
    delimiter = _delimiter(sound[len(sound) > 2]) or ("\t" if _has_cells_between_tabs(sound) else None)
    while start and _is_spoiled_row(body[start - 1][1], sound[:2], delimiter):
        start -= 1
    body = body[start:]
    above = [line for n, line in lines if n < body[0][0]]
    filled = min(sum(map(bool, _cells(line.partition(" #")[0], delimiter))) for line in sound)
    _check_shape(name, len(body), max(filled, 1))  # before millions of cells are split
    rows = [_cells(re.split(r"\s#(?!N/A)", line)[0], delimiter) for _, line in body]
    # Spreadsheets add empty columns at either side.
    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in rows[:50])
    width = int(np.bincount([len(row) - margin for row in rows[:50] if len(row) > margin] or [1]).argmax())
    _check_shape(name, len(rows), width)
    values, faults = _numbers([row[margin:] for row in rows], width)
    if not text.rstrip(" \t").endswith("\n") and body[-1][0] == lines[-1][0] and _is_cut_off(rows, width + margin):
        values[-1, 1:], faults[len(rows) - 1] = np.nan, "the last line is cut off. Copy the file again."
    headings = _headings(above, delimiter, width, values)
    if delimiter and not headings:  # the last columns may have names, and no values
        headings = _headings(above, delimiter, max(width, body[-1][1].count(delimiter) + 1 - margin), values)
    for column, heading in enumerate(headings, margin):
        cells = (row[column] for row in rows if column < len(row))
        if heading and not _REMARKS.search(heading) and all(cell.lower() in _MISSING for cell in cells):
            raise InputError(f"The column {heading} of {name} is empty. Fill it in, or remove it with its heading.")
    headings = headings[:width]
    if headings and (len(headings) == width - 1 or not headings[0]):  # R and pandas number the rows
        values, headings = values[:, 1:], headings[1 - width :]
    return Table(name, values, np.array([n for n, _ in body]), headings, "\n".join(above), faults)


def _filled_lines(text: str, name: str) -> list[tuple[int, str]]:
    """The lines that hold more than delimiters, with their numbers. A text far too large for a table is refused."""
    if (count := text.count("\n")) > 10 * MAX_ELL:  # too many to be blank lines between sound rows
        raise InputError(f"{name} has {count} rows; the limit is {MAX_ELL + 1}. {_BY_ROWS}")
    lines = [(n, line.strip(" ")) for n, line in enumerate(text.split("\n"), 1) if re.search(r"""[^\s,;"|]""", line)]
    if long := [number for number, line in lines if len(line) > _LONGEST_LINE and not _COMMENT.match(line)]:
        raise InputError(f"{name}, line {long[0]}: the line is too long. {_BY_ROWS}")
    return lines


def _number(cell: str) -> float | None:
    """The number in a cell, if it is one. Fortran's 1.0D-03 and 1.0-100 count, as do decimal commas."""
    match = _NUMBER.fullmatch(cell.lower().replace(",", ".").lstrip("'")) if len(cell) < 64 else None
    if match is None:
        return None
    return float(f"{match[1]}e{match[2] or match[3] or 0}" if match[1] else match[0])


def _delimiter(line: str) -> str | None:
    """The character between a line's cells. None stands for white space."""
    for delimiter in ";|":
        if delimiter in line:
            return delimiter
    words = line.split()
    if "," in line and (len(words) == 1 or any(_number(word.strip('"')) is None or word[-1] == "," for word in words)):
        return "\t" if "\t" in line and not re.search(r",\s", line) else ","
    return None


def _has_cells_between_tabs(lines: Sequence[str]) -> bool:
    """Whether tabs part the cells, as a spreadsheet's do, so that a cell may be empty or hold a space."""
    is_regular = len({line.count("\t") for line in lines}) == 1
    return is_regular and any("\t" in line.strip() and " " not in line for line in lines)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line or len(line) > 100_000:
        cells = line.split(delimiter)
    else:
        line = line if delimiter else line.strip().replace("\t", " ")
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(line: str) -> bool:
    """Whether a line is mostly numbers: a title may start with a year, and a row may have one bad cell."""
    cells = [cell for cell in _cells(line, _delimiter(line)) if cell]
    numeric = [_number(cell) is not None for cell in cells]
    return bool(cells) and numeric[0] and (2 * sum(numeric) > len(cells))


def _is_spoiled_row(line: str, below: Sequence[str], delimiter: str | None) -> bool:
    """Whether a line above the first sound rows is no title, but has the l before theirs, or values like theirs."""
    (first, *rest), (ell, *values) = (_cells(x, delimiter) or [""] for x in (line, below[0]))
    step = (_number((_cells(below[-1], delimiter) or [""])[0]) or 0) - (_number(ell) or 0)
    if (own := _number(first)) is not None and 0 < (_number(ell) or 0) - own <= max(2, step):
        return len(rest) <= len(values)
    if plain_name(first) == "l" or "".join(rest or "0").isdigit() or not values:
        return False
    alike = len(values[-1]) > 4 and re.sub(r"\d", "0", rest[-1]) == re.sub(r"\d", "0", values[-1])
    return alike or (len(rest) == len(values) and all(_number(cell) is not None for cell in rest))


def _numbers(rows: Sequence[Sequence[str]], width: int) -> tuple[FloatArray, dict[int, str]]:
    values, faults = np.full((len(rows), width), np.nan), {}
    telling = [cell for row in rows[:200] for cell in row if not _GROUPED.fullmatch(cell) and _number(cell) is not None]
    decimal_comma = sum("," in cell for cell in telling) > sum("." in cell for cell in telling)
    for index, row in enumerate(rows):
        if len(row) != width:
            values[index, 0] = (_number(row[0]) if row else None) or np.nan
            cause = "is cut off" if index == len(rows) - 1 and len(row) < width else "does not fit"
            faults[index] = f"the line {cause}, with {len(row)} columns where others have {width}. Mend or remove it."
            continue
        for column, cell in enumerate(row):
            number = None if ("." if decimal_comma else ",") in cell else _number(cell)
            if number is not None:
                values[index, column] = number
            elif cell.lower() not in _MISSING:
                mark = "a comma" if decimal_comma else "a point"
                grouped = ", as it holds a thousands separator" if _GROUPED.fullmatch(cell) else ""
                faults[index] = (
                    f"{cell[:40]!r} is not a number{grouped}. Write plain numbers, with {mark} for decimals as in the "
                    "other lines, and no grouped digits."
                )
    return values, faults


def _is_cut_off(rows: Sequence[Sequence[str]], width: int) -> bool:
    """Whether the last cell has lost characters, judged by the format of the cells above it."""
    if len(rows) < 6 or any(len(row) != width for row in rows[-6:]):
        return False
    *above, last = (re.sub(r"\d", "0", row[-1].lower().replace("+", "-").lstrip("-")) for row in rows[-6:])
    if all("e" in shape for shape in above) and not re.search(r"e-?00", last):
        return all(re.search(r"e-?00", shape) for shape in above) or "e" not in last
    return len(set(above)) == 1 and len(last) < len(above[0]) - 2 and above[0].startswith(last)


def _headings(above: Sequence[str], delimiter: str | None, width: int, values: FloatArray) -> tuple[str, ...]:
    """The nearest line above the numbers that names the columns. Units in brackets stay with their name."""
    listed = dict(re.findall(r"(?im)^\W*col(?:umn)?\.?\s*(\d+)\W*?[\s:=]+(.+)$", "\n".join(above[-MAX_COLUMNS:])))
    if len(listed) == width and "l" in map(plain_name, listed.values()):  # a line for each column
        return tuple(listed.values())
    for line in reversed(above[-40:]):
        line = re.sub(r'^\s*("?)\s*[#%!/]+\s*(columns?\s*[:=])?', r"\1", line, flags=re.IGNORECASE)
        glued = BRACKETS.sub(lambda match: re.sub(r"[\s,;]", "", match[1]), line)
        splits = [_cells(glued, d) for d in (delimiter, "\t", None, ",", "|", ";", "&")]
        for cells in (*splits, re.findall(r"\[[^]]{0,40}\]", line), re.split(r"\s{2,}", glued.strip())):
            cells = [cell.strip("'") for cell in cells]
            while len(cells) > width and not cells[0]:
                cells.pop(0)
            names = {plain_name(cell) for cell in cells}
            # Words of a title could count up to the width by chance.
            labelled = len(cells) == width - 1 and plain_name(cells[0] if cells else "") == "l"
            known = names & {"l", "tt", "ee"} or ({"lmin", "lmax"} <= names and not any(map(_number, cells)))
            if known and "l" not in names and curve_meaning(cells[0]) and _rises_like_l(values[:, 0]):
                continue  # a title, such as "TT noise"
            lines_up = (len(cells) == width or labelled) and not set(cells) & set("|;&")
            if lines_up and (known or _other_word_for_l(cells, values)):
                return tuple(cells)
    return ()


def _check_shape(name: str, rows: int, columns: int) -> None:
    if not rows or not columns:
        raise InputError(f"{name} holds no rows of numbers. {_BY_ROWS}")
    if columns > MAX_COLUMNS or rows > MAX_ELL + 1:
        raise InputError(
            f"{name} has {rows} rows of {columns} columns; the limit is {MAX_ELL + 1} of {MAX_COLUMNS}. {_BY_ROWS}"
        )


def _fits_table(path: Path, advice: str) -> Table:
    """The table in a FITS file. Without a column of multipoles the row's index is l, as healpy.write_cl has it."""
    with open_fits(path, advice) as extensions:
        table, *others = [x for x in extensions if x.is_table] or extensions
        shapes = {table.hdu.columns.dtype[name].shape for name in table.names}
        if len(shapes) != 1 or table.holds_healpix or table.holds_coefficients:
            raise InputError(
                f"{path} holds a HEALPix map, an image, a matrix or coefficients, not a table against l. {advice}"
            )
        if rivals := [
            x for x in others if x.names == table.names or x.length == table.length or "l" in plain_names(x.names)
        ]:
            listed = ", ".join(x.name or str(x.number) for x in (table, *rivals))
            raise InputError(f"{path} has tables in the extensions {listed}. Save the one meant alone. {advice}")
        if table.hdu.size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is too large for a table of up to {MAX_ELL} multipoles. Is it the right file?")
        _check_shape(str(path), table.length, len(table.names))
        values = np.array([np.asarray(table.hdu.data[name], float).ravel() for name in table.names]).T
        names = tuple(f"{name} [{unit}]" if (unit := table.unit(i)) else name for i, name in enumerate(table.names))
    if "l" not in map(plain_name, names) and not _other_word_for_l(names, values):
        if _rises_like_l(values[:, 0]):
            raise InputError(f"The column {names[0]} of {path} seems to hold multipoles. If it does, name it ELL.")
        values, names = np.column_stack([np.arange(len(values)), values]), ("l", *names)
    return Table(str(path), values, np.arange(1, len(values) + 1), names)


def _numpy_table(path: Path, advice: str) -> Table:
    """The table in named arrays, or in one with l along its longer axis. Text among them counts as a header's."""
    arrays = read_arrays(path, MAX_TEXT_BYTES)
    comments = [f"{name} = {array.ravel()[:MAX_COLUMNS]}" for name, array in arrays.items() if array.dtype.kind in "US"]
    numbers = {name: array for name, array in arrays.items() if array.dtype.kind not in "US" and array.ndim}
    blocks = [np.atleast_2d(x.T if x.shape[0] > x.shape[-1] else x) for x in numbers.values()]
    if len({x.shape[-1] for x in blocks}) != 1 or any(x.ndim > 2 or x.dtype.kind not in "fiu" for x in blocks):
        found = ", ".join(f"{name} {array.dtype}{list(array.shape)}".strip() for name, array in arrays.items())
        raise InputError(f"{path} holds {found}, which are not real columns of one length. {advice}")
    _check_shape(str(path), blocks[0].shape[1], sum(map(len, blocks)))
    values = np.concatenate(blocks, dtype=float).T
    if len(blocks) > 1 and len(blocks) != values.shape[1] and [*map(plain_name, numbers)][:-1] != ["l"]:
        raise InputError(f"{path} holds several tables: {', '.join(numbers)}. Save one, or an array for each column.")
    named = len(blocks) == values.shape[1] and not any(re.fullmatch(r"(arr_\d+|f\d)?", name) for name in numbers)
    return Table(str(path), values, np.arange(1, len(values) + 1), tuple(numbers) if named else (), "\n".join(comments))
