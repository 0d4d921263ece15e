"""How a plain NumPy function is run on uncertain arguments: lining them up, calling it, and closed forms."""
