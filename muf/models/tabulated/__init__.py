"""Models whose coefficients are tabulated against the drive |A11|, and the fit that they share.

An operating point ("point") is a set of states with one fundamental, bias and drive level, and its states are its
"members". A "sweep" is the points of one fundamental and bias, in order of drive.

A fit sorts the states into points (`operating_points`, `measurements`), chooses a form (`forms`), fits each point
(`regression`, `drift`), adds the uncertainty (`drive_table`, `residual_scatter`) and builds the model (`model`,
`load_model`), which `evaluation` interpolates in drive. `families/hot_s.py` is the shortest example of a family.
"""
