"""Uncertain quantities and their propagation. Nothing here knows about microwaves."""
