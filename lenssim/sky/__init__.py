"""Gaussian draws, lensing and observation."""
