"""The TD-PHD and TD-MTD models. `model.py` states them, and `fit.py` is the way in."""
