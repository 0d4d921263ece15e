"""Behavioural models. All meet the protocol in `protocol.py`, and `families.py` lists the functions that fit them."""
