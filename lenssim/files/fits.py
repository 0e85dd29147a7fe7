"""Opening FITS files, and what their headers say."""

import re
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np

from lenssim.errors import InputError, LenssimWarning
from lenssim.files.text import is_fits, stored_size
from lenssim.files.units import NOT_THERMODYNAMIC

_PIXEL_COLUMN = re.compile(r"(H|HP|HPX|HEAL|HEALPIX|I)?_?PIX(EL)?S?_?(ID|IDX|INDEX|NUM|NUMBER|NO|LIST|RING|NEST)?")
_FRAMES = {"C": "EQ|Q|C|ICRS|FK[45]|J2000|RA", "G": "G", "E": "E"}
# Formats within FITS that only their own libraries can read, by patterns for the keyword and value of a card.
_OTHER_FORMATS = {
    ("SACC[A-Z]+", "."): (
        "a sacc file. Take the spectrum from Sacc.load_fits(path).get_ell_cl(...), and save it as text"
    ),
    ("PIXTYPE", "HEALSPARSE"): "a HealSparse map. Convert it with its generate_healpix_map, and healpy's write_map",
}
_DAMAGE = (OSError, EOFError, zlib.error, ValueError, TypeError, LookupError, AttributeError, AssertionError, Warning)


@dataclass(frozen=True)
class Extension:
    """A header-and-data unit, numbered from the primary one, 0, whose keywords hold for all."""

    number: int
    hdu: Any
    primary: Any

    @property
    def name(self) -> str:
        return str(self.hdu.header.get("EXTNAME", "")).strip()

    @property
    def is_table(self) -> bool:
        return not self.hdu.is_image

    @property
    def names(self) -> list[str]:
        return list(self.hdu.columns.names) if self.is_table else []

    def stated(self, keyword: str) -> list[str]:
        """The different values of the keywords that match a pattern, with the extension's own first."""
        headers = (self.hdu.header, self.primary)
        values = (header[key] for header in headers for key in header if re.fullmatch(keyword, key.upper()))
        texts = (str(value).strip() for value in values if isinstance(value, str | int | float))
        return list(dict.fromkeys(text for text in texts if text.upper() not in ("", "UNKNOWN")))

    def first(self, keyword: str) -> str:
        return next(iter(self.stated(keyword)), "").upper()

    def unit(self, column: int | None = None) -> str:
        """The unit of a column, or else the header's. A mark of antenna temperature counts wherever it stands."""
        own = "" if column is None else str(self.hdu.columns[column].unit or "").strip()
        units = ([] if own.upper() in ("", "UNKNOWN") else [own]) + self.stated("[BT]?UNITS?")
        unit = next((unit for unit in units if NOT_THERMODYNAMIC.search(unit)), units[0] if units else "")
        return f"{unit or 'K'}, antenna temperature" if re.match("ANT|RJ|RAY", self.first("TEMPTYPE")) else unit

    @property
    def frame(self) -> str | None:
        """The coordinate system: G, E or C, for galactic, ecliptic or celestial; or else the header's own word."""
        name = (not self.is_table and self.first("CTYPE1")) or self.first("(SKY)?COORD(S|_?SYS|TYPE?)?|FRAME")
        name = name or self.first("RADEC?SYS")
        return next((frame for frame, start in _FRAMES.items() if re.match(start, name)), name or None)

    @property
    def nside(self) -> str:
        """The HEALPix nside as the header states it, or an empty text."""
        return self.first("(HPX?_?)?NSIDE")

    @property
    def ordering(self) -> str:
        """The order of the pixels: RING, NESTED, the header's own word, or an empty text."""
        words = {"TRUE": "NESTED", "1": "NESTED", "FALSE": "RING", "0": "RING"}
        return re.sub("^NEST$", "NESTED", self.first("ORDERING")) or words.get(self.first("(HPX?_?)?NEST(ED)?"), "")

    @property
    def length(self) -> int:
        """The number of values in a table's last column, of which a row may hold many."""
        return int(self.hdu.header["NAXIS2"] * np.prod(self.hdu.columns.dtype[-1].shape))

    @property
    def holds_coefficients(self) -> bool:
        names = " ".join(self.names).upper()
        indexed = names.startswith("INDEX") and len(self.names) >= 3 and not self.ordering
        return indexed or ("REAL" in names and "IMAG" in names)

    @property
    def pixel_column(self) -> int | None:
        """The column that numbers the pixels of a partial sky. INDXSCHM is often wrong, so the columns decide."""
        if len(self.names) < 2:
            return None
        for index, name in enumerate(self.names):
            if _PIXEL_COLUMN.fullmatch(name.upper()):
                return index
        start = self.hdu.data[:1000].field(0).ravel()
        distinct = start.dtype.kind in "iu" and len(np.unique(start)) == len(start) > 2
        return 0 if distinct and self.ordering else None

    @property
    def holds_healpix(self) -> bool:
        """Whether this is a HEALPix map. NSIDE alone does not tell: spectra often carry that of their map."""
        marked = self.ordering or self.stated("PIXTYPE")
        if not self.names or self.holds_coefficients or not (marked or self.nside):
            return False
        whole = self.length == 12 * isqrt(self.length // 12) ** 2 > 0
        listed = self.pixel_column is not None and self.names[0].upper() not in ("L", "ELL")
        return listed or (whole and bool(marked or self.nside == str(isqrt(self.length // 12))))


@contextmanager
def open_fits(path: Path, advice: str = "Is it the right file?") -> Iterator[list[Extension]]:
    """The units that hold data. Whatever goes wrong while they are read is reported as damage to the file.

    `advice` ends the refusal of a file in another format.
    """
    from astropy.io import fits

    if not is_fits(path):
        raise InputError(f"{path} is not a FITS or NumPy file. {advice}")
    size = stored_size(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            warnings.filterwarnings("ignore", category=fits.verify.VerifyWarning)
            warnings.filterwarnings("error", "File may have been truncated|(?s:.*)Error validating header")
            with fits.open(path) as units:
                extensions = []
                for number, unit in enumerate(units):
                    for (keyword, value), other in _OTHER_FORMATS.items():
                        if re.match(value, Extension(number, unit, unit.header).first(keyword)):
                            raise InputError(f"{path} is {other}. {advice}")
                    place = unit.fileinfo()
                    if place["datLoc"] + place["datSpan"] - 2880 >= size:
                        raise EOFError(f"its header claims {place['datSpan']} bytes of data, and it has {size} in all")
                    if place["datSpan"]:
                        extensions.append(Extension(number, unit, units[0].header))
                if not extensions:
                    raise InputError(f"{path} holds no rows of numbers, only headers. Is it the right file?")
                yield extensions
    except (InputError, LenssimWarning):
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in memory. Give a smaller file, or more memory.") from None
    except (*_DAMAGE, fits.VerifyError) as error:
        raise InputError(f"{path} is a damaged or cut-off FITS file ({error}). Copy it again.") from None


def common_frame(frames: Mapping[str, str | None]) -> str | None:
    """The coordinate system of some maps, given by their names, if any states one. Different ones are refused."""
    stated = {name: frame for name, frame in frames.items() if frame}
    if len(set(stated.values())) > 1:
        raise InputError(
            f"{' and '.join(stated)} are in different coordinate systems, {' and '.join(stated.values())}. Rotate one."
        )
    return next(iter(stated.values()), None)


def chosen_extensions(path: Path, extensions: list[Extension], hdu: int | str | None) -> list[Extension]:
    """The extension with this number or name; by default, all."""
    chosen = [x for x in extensions if hdu is None or str(hdu).upper() in (str(x.number), x.name.upper())]
    if not chosen:
        listed = ", ".join(f"{x.number} ({x.name})" if x.name else str(x.number) for x in extensions)
        raise InputError(f"{path} has no data in HDU {hdu}. Give one of {listed}.")
    return chosen
