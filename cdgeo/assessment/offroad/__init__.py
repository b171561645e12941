"""Off-road warning time: the minimum time to each target for a vehicle that may leave the road."""
