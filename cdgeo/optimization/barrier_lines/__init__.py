"""Barrier lines that secure the warning time: placement constraints, minimum cuts and construction stages."""
