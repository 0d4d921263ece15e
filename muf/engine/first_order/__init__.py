"""First-order propagation: how each value depends on each mechanism."""
