"""Convert a site to a graph of candidate roads."""
