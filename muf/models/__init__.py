"""Behavioural models, one family to a file. All meet the protocol in `protocol.py`."""
