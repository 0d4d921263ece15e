"""The model's own error: the misfit of its form, and the error between its measured drives.

`function` holds that error as a random function of the incident waves, and `sizing` finds its size from a fit.
`scattered` and `drive_grid` do that for the models that are fitted to all their drives at once.
"""
