import numpy as np
import pytest
import skrf

import calkits
from calkits import effective_permittivity, propagation_constant


def test_waveguide_agrees_with_scikit_rf_on_both_sides_of_the_cutoff():
    frequency = skrf.Frequency(40, 110, 15, "ghz")
    guide = skrf.media.RectangularWaveguide(frequency, a=2.54e-3, ep_r=1.2, rho=None)
    np.testing.assert_allclose(propagation_constant(frequency.f, 1.2, guide.f_cutoff), guide.gamma, rtol=1e-8)


def test_a_lossy_line_has_positive_loss_and_gives_its_permittivity_back():
    gamma = propagation_constant(1e9, 4 - 0.08j)
    np.testing.assert_allclose([gamma.real, gamma.imag], [0.41915, 41.919], rtol=1e-4)
    np.testing.assert_allclose(effective_permittivity(1e9, gamma), 4 - 0.08j)


@pytest.mark.parametrize(("permittivity", "loss_tangent"), [(1, 0), (2.1, 4e-4)])
def test_coaxial_line_agrees_with_scikit_rf(permittivity, loss_tangent):
    frequency = skrf.Frequency(1, 67, 12, "ghz")
    medium = skrf.media.Coaxial(
        frequency, Dint=0.803e-3, Dout=1.85e-3, sigma=4e7, epsilon_r=permittivity, tan_delta=loss_tangent
    )
    line = calkits.coaxial_line(frequency.f, 0.803e-3, 1.85e-3, 0, 4e7, permittivity, loss_tangent)
    np.testing.assert_allclose(line.gamma.imag, medium.gamma.imag, rtol=1e-6)
    np.testing.assert_allclose(line.impedance, medium.z0, rtol=1e-5)
    # The thin-skin form leaves out a term of the order of skin depth over diameter: 0.3% at 1 GHz.
    np.testing.assert_allclose(line.gamma.real, medium.gamma.real, rtol=3e-3)


def test_an_eccentric_line_has_the_impedance_of_its_conformal_map():
    x = (1.85**2 + 0.8**2 - 4 * 0.3**2) / (2 * 1.85 * 0.8)
    expected = 59.9585 * np.log(x + np.sqrt(x**2 - 1))
    assert calkits.coaxial_line(1e9, 0.8e-3, 1.85e-3, 0.3e-3).impedance == pytest.approx(expected, rel=1e-6)


def test_lossy_waveguide_agrees_with_scikit_rf():
    frequency = skrf.Frequency(75, 110, 8, "ghz")
    guide = skrf.media.RectangularWaveguide(frequency, a=2.54e-3, b=1.27e-3, rho=1 / 3e7)
    line = calkits.rectangular_waveguide(frequency.f, 2.54e-3, 1.27e-3, 3e7)
    np.testing.assert_allclose(line.gamma.real, guide.gamma.real, rtol=1e-3)
    np.testing.assert_allclose(line.gamma.imag, guide.gamma.imag, rtol=1e-3)
    np.testing.assert_allclose(line.impedance, guide.z0, rtol=1e-3)


def test_offset_standards_are_referred_to_the_port():
    frequency = skrf.Frequency(1, 26, 6, "ghz")
    f, delay, loss, z0 = frequency.f, 30e-12, 2.2e9, 52.0
    alpha = loss * delay / (2 * z0) * np.sqrt(f / 1e9)
    impedance = z0 + (1 - 1j) * loss / (4 * np.pi * f) * np.sqrt(f / 1e9)
    offset = skrf.media.DefinedGammaZ0(
        frequency, gamma=alpha + 1j * (2 * np.pi * f * delay + alpha), z0=impedance, z0_port=50
    )
    port, line = skrf.media.DefinedGammaZ0(frequency), offset.line(1, "m")
    given = {"delay": delay, "loss": loss, "z0": z0}
    np.testing.assert_allclose(calkits.offset_thru(f, 50, **given), line.s, atol=1e-12)
    for modelled, end in (
        (
            calkits.offset_open(f, 50, 49e-15, -310e-27, **given),
            port.shunt_capacitor(49e-15 - 310e-27 * f) ** port.open(),
        ),
        (calkits.offset_short(f, 50, l0=2e-12, l2=2e-33, **given), port.inductor(2e-12 + 2e-33 * f**2) ** port.short()),
        (calkits.offset_load(f, 50, 51, 5e-12, **given), port.resistor(51) ** port.inductor(5e-12) ** port.short()),
    ):
        np.testing.assert_allclose(modelled, (line**end).s[:, 0, 0], atol=1e-9)
