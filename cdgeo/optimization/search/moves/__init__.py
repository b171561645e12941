"""The neighbourhoods: selection of branches to ruin, and the moves of the local search."""
