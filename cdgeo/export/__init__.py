"""Serialization and rendering of `PlanLayers`: GIS files, styles, the web map and plots."""
