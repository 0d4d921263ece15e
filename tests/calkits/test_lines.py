import numpy as np
import skrf

from calkits import effective_permittivity, propagation_constant


def test_waveguide_agrees_with_scikit_rf_on_both_sides_of_the_cutoff():
    frequency = skrf.Frequency(40, 110, 15, "ghz")
    guide = skrf.media.RectangularWaveguide(frequency, a=2.54e-3, ep_r=1.2, rho=None)
    np.testing.assert_allclose(propagation_constant(frequency.f, 1.2, guide.f_cutoff), guide.gamma, rtol=1e-8)


def test_a_lossy_line_has_positive_loss_and_gives_its_permittivity_back():
    gamma = propagation_constant(1e9, 4 - 0.08j)
    np.testing.assert_allclose([gamma.real, gamma.imag], [0.41915, 41.919], rtol=1e-4)
    np.testing.assert_allclose(effective_permittivity(1e9, gamma), 4 - 0.08j)
