"""How the public objects look in a notebook. Users' text is escaped."""

from collections.abc import Iterable, Sequence
from html import escape


def html_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: left">{escape(str(x))}</{tag}>' for x in cells) + "</tr>"

    body = "".join([row(header, "th"), *(row(cells, "td") for cells in rows)])
    return f"<p><b>{escape(title)}</b></p><table>{body}</table>"


def sample_multipoles(lmax: int) -> list[int]:
    return [*(x for x in (2, 10, 100, 300, 1000, 2000, 3000, 5000) if x < lmax), lmax]
