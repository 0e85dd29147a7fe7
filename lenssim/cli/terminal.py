"""What the commands print. Users' text is never read as markup or as control codes."""

import logging
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from lenssim.errors import LenssimWarning

if TYPE_CHECKING:
    from lenssim.report.tables import TextTable
    from lenssim.validation.verdict import Validation

EXIT_STATUS = {"pass": 0, "fail": 1, "inconclusive": 3}
BAD_INPUT, INCOMPLETE = 2, 3


def plain(text: object) -> str:
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))


def tell(text: object) -> None:
    """To standard error."""
    print(plain(text), file=sys.stderr, flush=True)


class _Notes(logging.Handler):
    """Shows a reader's note once, since a file may be read for several purposes. Other notes may repeat."""

    def __init__(self) -> None:
        super().__init__()
        self._last: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if not (record.name.startswith("lenssim.files.") and message in self._last):
            tell(f"Warning: {message}" if record.levelno >= logging.WARNING else message)
        self._last = [*self._last[-20:], message]


def show_notes() -> None:
    logger = logging.getLogger("lenssim")
    logger.handlers, logger.propagate = [_Notes()], False
    logger.setLevel(logging.INFO)
    standard, shown = warnings.showwarning, set[str]()

    def show(message: Any, category: Any, *where: Any, **more: Any) -> None:
        if category is not LenssimWarning:
            standard(message, category, *where, **more)
        elif str(message) not in shown:  # each analysis reads a map anew
            shown.add(str(message))
            tell(f"Warning: {message}")

    warnings.showwarning = show


def print_tables(tables: Iterable["TextTable"], *, numbers: bool = True) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from lenssim.report.tables import FAILED

    console = Console(width=None if sys.stdout.isatty() else 160)
    for table in tables:
        grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0 if numbers else (0, 1))
        for heading in table.header:
            grid.add_column(Text(heading), justify="right" if numbers else "left", overflow="fold")
        for row in table.rows:
            grid.add_row(*(Text(plain(cell), "bold red" if cell.endswith(FAILED) else "") for cell in row))
        if table.title:
            console.print(Text(plain(table.title), "bold"))
        console.print(grid)
        console.print()


def print_validation(
    result: "Validation", variants: Mapping[str, Mapping[str, str]] | None = None, *, brief: bool = False
) -> None:
    """The checks and the verdict of one analysis, and then a line for each of the `variants`.

    The `brief` form has one row for each estimator, a line for any add-on, and no notes.
    """
    from lenssim.campaign.add_ons import hooks_of
    from lenssim.campaign.settings import ADD_ONS
    from lenssim.report.tables import LEGEND, TableHooks, brief_table, check_tables, failure_lines

    if brief:
        print_tables([brief_table(result)], numbers=False)
        print(f"{result.realizations} of {result.planned} realizations. The response is the estimate over the true φ.")
        lines = [line for add_on in hooks_of(TableHooks, ADD_ONS) for line in add_on.brief_lines(result)]
    else:
        print_tables(check_tables(result))
        print(f"{result.realizations} of {result.planned} realizations; {LEGEND}.")
        lines = [*result.notes, *(f"Failed: {line}" for line in failure_lines(result))]
    for line in (*lines, result.summary[:1].upper() + result.summary[1:], *result.diagnoses[1:]):
        print(plain(line))
    print(f"Verdict: {result.verdict}")
    for name, each in (variants or {}).items():
        first_sentence = each["summary"].split(". ")[0].removesuffix(".")
        print(plain(f"Variant {name}: {each['verdict']}: {first_sentence}."))
