"""Forecasts, band powers and the reconstruction of a user's map."""
