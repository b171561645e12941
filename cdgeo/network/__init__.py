"""Road networks: noding, snapping a site to the network, and warning metrics."""
