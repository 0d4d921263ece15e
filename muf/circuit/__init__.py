"""Steady-state simulation of circuits of behavioural models."""
