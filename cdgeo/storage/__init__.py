"""Saving a plan to its output directory, and opening it again."""
