"""Spectra, instrument noise, the estimators as data, and their analytic normalization and noise."""
