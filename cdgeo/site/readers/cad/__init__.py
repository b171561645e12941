"""Read the visible content of CAD drawings as features."""
