"""Readers that convert files and geometry objects to layers of features with roles and fields."""
