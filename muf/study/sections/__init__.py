"""The sections of a study file: their keys, and the results that they give."""
