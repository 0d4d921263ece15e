"""Multiline TRL.

`multiline.py` is the way in, and takes the `Line` and `Reflect` of `standards.py`. `solver.py` holds the algebra, and
`branches.py` makes its discrete choices. `lines.py` models imperfect lines, which `iteration.py` takes out of the
measurements as it solves. `checks.py` holds the errors and warnings.
"""
