"""Tracers of the lenses, such as galaxies, and their cross-spectra with the estimates."""
