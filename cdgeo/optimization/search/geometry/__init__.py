"""The kernels' representation of a layout: a tree of vertices, and the alignment derived from it."""
