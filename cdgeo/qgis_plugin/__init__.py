"""The QGIS plugin: Processing algorithms that run the cdgeo command line.

Apart from `build`, these modules run in QGIS's own Python, which may be as old as 3.8 and has no cdgeo.
"""

from __future__ import annotations


def classFactory(iface: object) -> object:
    """Return the plugin. QGIS calls this by name."""
    from .provider import Plugin

    return Plugin()
