"""Behavioural models. All meet the protocol in `protocol.py`."""
