"""JCGM 101, 9.4: a case where first order fails and Monte Carlo does not."""

import muf

with muf.settings(samples=200_000, seed=1):
    real, imaginary = muf.normal("real part", 0.010, u=0.005), muf.normal("imaginary part", 0.0, u=0.005)
    loss = real**2 + imaginary**2

for method in ("linear", "monte-carlo"):
    low, high = loss.interval(0.95, method, shortest=True)
    print(f"{method:>12}: u = {loss.u(method).item():.3g}, 95% interval {low.item():.3g} to {high.item():.3g}")
print(loss.budget())
