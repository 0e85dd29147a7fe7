"""Which of a file's maps or sets of coefficients are the fields that are asked for."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lenssim.errors import InputError
from lenssim.files.coefficients import array_alm, in_healpy_layout, table_alm
from lenssim.files.fits import chosen_extensions, open_fits
from lenssim.files.headings import map_meaning
from lenssim.files.maps import MAX_BYTES, AnyLayer, Layer, array_layers, fits_layers, names_of
from lenssim.files.npy import is_numpy, named_rows, read_arrays
from lenssim.theory.quantities import LABELS

_A_FIELD = (
    "Write a map with healpy or pixell, or complex coefficients as healpy orders them or as a[l, m]. "
    "If it holds spectra, it belongs under [spectra]."
)


@dataclass(frozen=True)
class Fields:
    """The layers of a sky: T alone, or with Q, U or E, B. `guessed` where their order alone says so."""

    layers: Sequence[AnyLayer]
    guessed: bool = False


@contextmanager
def open_layers(
    path: Path, lmax: int, least: int, hdu: int | str | None, advice: str = _A_FIELD
) -> Iterator[Sequence[AnyLayer]]:
    """A file's maps; or its sets of coefficients up to `lmax`, which must reach `least`, as layers without pixels.

    `advice` ends the refusal of a file that holds neither.
    """
    if is_numpy(path):
        yield layers_of_arrays(path, read_arrays(path, MAX_BYTES), lmax, least, advice)
        return
    with open_fits(path, advice) as extensions:
        extensions = chosen_extensions(path, extensions, hdu)
        if tables := [x for x in extensions if x.holds_coefficients]:
            yield [
                AnyLayer(x.name or str(x.number), x.unit(1), None, partial(table_alm, path, x, lmax, least), x)
                for x in tables
            ]
        else:
            yield fits_layers(path, extensions, advice)


def layers_of_arrays(path: Path, arrays: dict[str, Any], lmax: int, least: int, advice: str) -> Sequence[AnyLayer]:
    """The maps in real arrays, or the sets of coefficients in complex ones. `path` names them in messages."""
    arrays = {name: in_healpy_layout(x) if x.dtype.kind == "c" else x for name, x in arrays.items()}
    if all(x.dtype.kind == "c" and x.ndim in (1, 2) and 0 < len(np.atleast_2d(x)) <= 64 for x in arrays.values()):
        return [Layer(name, "", None, partial(array_alm, path, x, lmax, least)) for name, x in named_rows(arrays)]
    return array_layers(path, arrays, advice)


def sky_fields(path: Path, layers: Sequence[AnyLayer], option: str) -> Fields:
    """The layers that hold the CMB's fields. `option` is how the user would name them."""
    if (quantity := layers[0].stated("QUANTITY").lower()) in LABELS:
        raise InputError(f"{path} holds the lensing {quantity}, not the CMB. Give T alone, or T, Q and U.")
    maps = layers[0].pixels is not None
    if fields := _stokes(layers) if maps else _harmonic(layers):
        return fields
    what, order = ("columns", "T, Q and U") if maps else ("sets of coefficients", "T, E and B")
    raise InputError(
        f"{path} has the {what} {names_of(layers)}. Give T alone, or {order}; or choose them with {option}."
    )


def _stokes(layers: Sequence[AnyLayer]) -> Fields | None:
    meanings = [_meaning(layer) for layer in layers]
    t, q, u, unknown = ([x for x, m in zip(layers, meanings, strict=True) if m == key] for key in ("T", "Q", "U", None))
    if meanings[:3] == ["T", "Q", "U"]:  # any later ones, such as Planck's inpainted maps, are named in the note
        return Fields(layers[:3])
    t = [layer for layer in t if "INP" not in layer.name.upper()] or t
    if q or u:
        t = t or unknown
        return Fields([*t, *q, *u]) if len(t) == len(q) == len(u) == 1 else None
    candidates = [x for x, meaning in zip(layers, meanings, strict=True) if x in t or meaning is None]
    # healpy calls any single map T, so three extensions of that name say nothing.
    anonymous = len(t) <= 1 or len({x.name.partition(":")[2] for x in t} - {""}) == 1 == len({x.name[-1] for x in t})
    if "other" in meanings or not anonymous or (t and candidates[0] is not t[0]):
        return None
    if len(candidates) == 3 and not any(re.search("FREQ|GHZ", x.name.upper()) for x in candidates):
        return Fields(candidates, guessed=True)
    return Fields(candidates) if len(candidates) == 1 else None


def _meaning(layer: AnyLayer) -> str | None:
    """The `map_meaning` of a layer. Its extension names the field, and its column says if it is that field."""
    outer, _, inner = layer.name.rpartition(":")
    of_extension, of_column = map_meaning(outer), map_meaning(inner)
    if of_column is None and not outer and layer.extension and len(layer.extension.names) <= 4:
        of_extension = map_meaning(layer.extension.name)
        return of_extension if of_extension in ("Q", "U") else None
    return (
        of_extension if of_extension and of_column in (None, "T") and of_extension != "T" else of_column or of_extension
    )


def _harmonic(layers: Sequence[AnyLayer]) -> Fields | None:
    """The sets of coefficients that are T, E and B, if that is clear. A fourth is φ, as in Planck's simulations."""
    words = [re.sub(r"a?lms?|modes?|[^a-z]", "", layer.name.lower()) for layer in layers]
    letters = [_LETTERS.get(word, "") for word in words]
    if all(letters.count(letter) == 1 for letter in "TEB"):
        return Fields([layers[letters.index(letter)] for letter in "TEB"])
    if len(layers) not in (1, 3, 4) or any(a not in ("", b) for a, b in zip(letters, "TEBP", strict=False)):
        return None
    return Fields(layers[:3], guessed=len(layers) > 1)


_LETTERS = {
    **dict.fromkeys(["t", "i", "temp", "temperature"], "T"),
    **dict.fromkeys(["e", "g", "grad", "gradient"], "E"),
    **dict.fromkeys(["b", "c", "curl"], "B"),
    **dict.fromkeys(["p", "phi", "k", "kappa"], "P"),
    **dict.fromkeys(["q", "u"], "Stokes"),
}
