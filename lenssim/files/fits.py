"""Opening FITS files."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lenssim.errors import InputError
from lenssim.files.text import is_fits


@contextmanager
def open_fits(path: Path) -> Iterator[list[Any]]:
    """The file's tables. Whatever goes wrong while they are read is reported as damage to the file."""
    from astropy.io import fits

    if not is_fits(path):
        raise InputError(f"{path} is not a FITS file. Write it with healpy's write_map or write_alm.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "File may have been truncated")
            with fits.open(path) as units:
                tables = [unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
                if not tables:
                    raise InputError(
                        f"{path} holds no FITS table. Images, such as CAR maps, must be made HEALPix first."
                    )
                yield tables
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, ValueError, TypeError, LookupError, Warning, fits.VerifyError) as error:
        raise InputError(f"{path} is a damaged or cut-off FITS file ({error}). Copy it again.") from None
