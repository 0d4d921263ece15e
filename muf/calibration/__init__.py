"""Calibration of a network analyser.

A method (`methods/`) solves for an error model (`error_models.py`), which knows its terms and how to correct with
them. `Calibration` (`correction.py`) surrounds the model with a reference impedance and planes (`planes.py`), further
tiers (`tiers.py`), and a power and phase calibration (`absolute.py`). `standards.py` and `kit.py` describe what is
measured, and `bench_errors.py` adds the errors that no calibration removes.
"""
