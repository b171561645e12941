"""Parsers for the attribute columns of a layer."""
