"""Prediction between measured fundamentals and biases. It works on devices, and so knows no family."""
