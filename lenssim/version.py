"""The package's version. Stores record it, so raise it for each release."""

__version__ = "0.5.0"
