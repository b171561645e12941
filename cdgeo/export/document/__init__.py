"""Client documents: the report on one plan, and the comparison of several plans."""
