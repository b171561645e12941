"""Retrofit of an existing road network: closures, and new roads where they improve the objective."""
