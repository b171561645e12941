"""The recreate step: a shortest path on a coarse mesh, followed by line simplification."""
