"""Fitting models to counts."""
