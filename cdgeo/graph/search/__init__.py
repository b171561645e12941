"""Graph search methods. `reattachment` is the paper's Algorithm 1, and `methods` selects a method."""
