"""Monte Carlo propagation: drawing samples, keeping them, and their statistics."""
