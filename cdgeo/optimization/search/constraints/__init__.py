"""The search's checks of the road rules. `violations` sums them."""
