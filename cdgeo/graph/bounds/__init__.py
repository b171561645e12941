"""Bounds for all trees: the upper bound on the score, and the minimum cost."""
