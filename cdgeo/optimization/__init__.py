"""Road design: road rules, search, verification, upper bounds and sensitivity analysis."""
