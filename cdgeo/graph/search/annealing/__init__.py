"""Simulated annealing on a forest, which `portfolio` runs concurrently with Reattachment."""
