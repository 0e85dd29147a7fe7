"""Harmonic coefficients, grids and transforms. Only this package imports the transform libraries."""
