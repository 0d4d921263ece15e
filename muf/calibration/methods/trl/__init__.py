"""Multiline TRL. `multiline.py` is the way in, and `solver.py` holds the algebra."""
