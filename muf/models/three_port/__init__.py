"""The three-port model. `model.py` states it, and `fit.py` is the way in."""
