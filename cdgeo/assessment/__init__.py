"""Metrics of a road network: warning times on and off the roads, entry points and trips."""
