"""Elevation, cost and mask rasters."""
