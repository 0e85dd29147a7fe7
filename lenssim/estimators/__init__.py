"""Estimates of the lensing potential from skies."""
