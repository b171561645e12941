"""Serializers for GIS and CAD formats."""
