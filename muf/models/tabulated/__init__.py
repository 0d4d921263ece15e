"""Models whose coefficients are tabulated against drive, and the fit that they share."""
