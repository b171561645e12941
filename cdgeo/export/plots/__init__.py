"""Layouts and charts drawn with matplotlib."""
