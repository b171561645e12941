"""Road closures that increase the warning distance."""
