"""Availability checks for the external applications that some tests run."""

import os

import pytest


def require_application(is_installed: object, application_name: str, packages: str) -> None:
    """Skip the test unless `is_installed` is truthy, or fail it if CDGEO_REQUIRE_APPS=1."""
    if is_installed:
        return
    reason = f"{application_name} is not installed (on Debian: apt-get install {packages})"
    if os.environ.get("CDGEO_REQUIRE_APPS") == "1":
        pytest.fail(f"{reason}, and CDGEO_REQUIRE_APPS=1 forbids skipping", pytrace=False)
    pytest.skip(reason)
