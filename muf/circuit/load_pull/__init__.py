"""Simulated load-pull and source-pull, and steering an active one. `pull.py` is the way in."""
