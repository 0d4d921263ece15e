"""The TD-PHD and TD-MTD models. `model.py` states them, and `fit.py` is the way in.

`signals` and `taps` turn waves into time signals, `forms` holds each port's function of them, `training` finds its
weights, `uncertainty` makes those follow the data, and `assessment` judges the result on held-out states.
"""
