"""Solutions of Maxwell's equations for calibration standards. They share no formula with `calkits`."""

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, sparse, special
from scipy.constants import c, epsilon_0, mu_0
from scipy.sparse.linalg import spsolve


def _gauss(start, stop, count):
    nodes, weights = legendre.leggauss(count)
    return start + (nodes + 1) * (stop - start) / 2, weights * (stop - start) / 2


def matched_modes(freq_hz, port, shim, length, modes=60):
    """S11 and S21 of a centred shim between two ports, each (width, height). They may differ in one of the two."""
    k, order = 2 * np.pi * freq_hz / c, np.arange(modes)
    in_width = port[0] != shim[0]
    sizes = [guide[0 if in_width else 1] for guide in (port, shim)]
    x, weights = _gauss(-min(sizes) / 2, min(sizes) / 2, 8 * modes)
    shapes, gammas = [], []
    for size in sizes:
        across = (2 * order + in_width) * np.pi / size  # the modes TE(2n+1)0, or LSE1(2n)
        shapes.append(np.cos(np.outer(across, x)) * np.sqrt(np.where(across, 2, 1) / size)[:, None])
        gammas.append(np.sqrt(across**2 + (0 if in_width else (np.pi / port[0]) ** 2) - k**2 + 0j))
    outside, inside = (gamma if in_width else 1 / gamma for gamma in gammas)  # admittances, but for a common factor
    # The unknown is the electric field in the aperture, in the modes of the smaller guide.
    to_port, to_shim = ((shape * weights) @ shapes[np.argmin(sizes)].T for shape in shapes)
    reflections = []
    for half in (np.tanh(gammas[1] * length / 2), 1 / np.tanh(gammas[1] * length / 2)):  # even, then odd
        admittance = (to_port.T * outside) @ to_port + (to_shim.T * inside * half) @ to_shim
        reflections.append(to_port[0] @ np.linalg.solve(admittance, 2 * outside[0] * to_port[0]) - 1)
    even, odd = reflections
    return (even + odd) / 2, (even - odd) / 2


def rounded_guide_cutoff(width, height, radius, degree=7):
    """The cutoff in Hz of a guide with round corners, by Rayleigh and Ritz on a quarter of its cross-section."""
    flat, flat_weights = _gauss(0, width / 2 - radius, 30)
    angle, angle_weights = _gauss(0, np.pi / 2, 30)
    x = np.r_[flat, width / 2 - radius + radius * np.sin(angle)]
    top = np.r_[np.full(30, height / 2), height / 2 - radius + radius * np.cos(angle)]
    share, share_weights = _gauss(0, 1, 30)
    weights = np.outer(np.r_[flat_weights, angle_weights * radius * np.cos(angle)] * top, share_weights).ravel()
    u, v = np.repeat(2 * x / width, 30), np.outer(2 * top / height, share).ravel()
    terms = [(legendre.Legendre.basis(2 * m + 1), legendre.Legendre.basis(2 * n)) for m, n in np.ndindex(degree, 4)]
    value = np.array([p(u) * q(v) for p, q in terms])
    along_x = np.array([p.deriv()(u) * q(v) * 2 / width for p, q in terms])
    along_y = np.array([p(u) * q.deriv()(v) * 2 / height for p, q in terms])
    stiffness = (along_x * weights) @ along_x.T + (along_y * weights) @ along_y.T
    return c / (2 * np.pi) * np.sqrt(linalg.eigvalsh(stiffness, (value * weights) @ value.T)[0])


def lossy_wall_scattering(freq_hz, width, height, length, conductivity):
    """S11 and S21 of a lossy length in a perfect guide, from the reciprocity integral over its walls' currents."""
    omega, across = 2 * np.pi * freq_hz, np.pi / width
    beta = np.sqrt((omega / c) ** 2 - across**2)
    x, weights = _gauss(0, width, 40)
    transverse = 2 * weights @ (beta * np.sin(across * x)) ** 2
    axial = 2 * weights @ (across * np.cos(across * x)) ** 2 + 2 * height * across**2
    flux = omega * mu_0 * beta * height * weights @ np.sin(across * x) ** 2
    scale = np.sqrt(1j * omega * mu_0 / conductivity) / (2 * flux)
    z, z_weights = _gauss(0, length, 40)
    s11 = scale * (transverse - axial) * (z_weights @ np.exp(-2j * beta * z))
    return s11, np.exp(-1j * beta * length - scale * (transverse + axial) * length)


def bessel_coax(freq_hz, inner_diameter, outer_diameter, conductivity):
    """The series impedance and shunt admittance per metre of an air line: a solid rod in a thick tube."""
    omega, a, b = 2 * np.pi * freq_hz, inner_diameter / 2, outer_diameter / 2
    k = np.sqrt(1j * omega * mu_0 * conductivity)
    rod = special.ive(0, k * a) / special.ive(1, k * a) / a
    tube = special.kve(0, k * b) / special.kve(1, k * b) / b
    series = (1j * omega * mu_0 * np.log(b / a) + k / conductivity * (rod + tube)) / (2 * np.pi)
    return series, 2j * np.pi * omega * epsilon_0 / np.log(b / a)


def uniform_line(series, shunt, length, ohms=50):
    """S11 and S21 from the telegrapher's equations, integrated by a matrix exponential."""
    (a, b), (g, d) = linalg.expm(np.array([[0, series / ohms], [shunt * ohms, 0]]) * length)
    return (a + b - g - d) / (a + b + g + d), 2 / (a + b + g + d)


def eccentric_coax(inner_diameter, outer_diameter, offset, count=120):
    """The capacitance per metre, and the resistance per metre for 1 ohm of surface resistance, from line charges."""
    turn = np.exp(2j * np.pi * np.arange(count) / count)
    a, b = inner_diameter / 2, outer_diameter / 2
    surface, charges = np.r_[offset + a * turn, b * turn], np.r_[offset + 0.8 * a * turn, 1.25 * b * turn]
    apart = surface[:, None] - charges
    strengths = np.linalg.solve(-np.log(abs(apart)), np.r_[np.ones(count), np.zeros(count)])
    field, arc = abs((1 / apart) @ strengths), np.repeat([a, b], count) * 2 * np.pi / count
    flux = (field * arc)[:count].sum()
    return epsilon_0 * flux, (field**2 * arc).sum() / flux**2


def _graded(stop, finest):
    """Cell edges from 0 to `stop` that grow from the size `finest`."""
    edges = np.r_[0, np.cumsum(np.minimum(finest * 1.25 ** np.arange(200), stop / 25))]
    edges = edges[: np.searchsorted(edges, stop) + 1]
    return edges * stop / edges[-1]


def pin_gap_reflection(freq_hz, inner_diameter, outer_diameter, pin_diameter, gap):
    """S11 at the centre of a groove in the inner conductor, by finite volumes for r H_phi. The metal is perfect."""
    k, a, b, pin = 2 * np.pi * freq_hz / c, inner_diameter / 2, outer_diameter / 2, pin_diameter / 2
    r = np.r_[a - _graded(a - pin, gap / 16)[:0:-1], a + _graded(b - a, gap / 16)]
    side = gap / 2 + _graded(b, gap / 16)
    z = np.r_[-side[::-1], np.linspace(-gap / 2, gap / 2, 13)[1:-1], side]
    r_mid, z_mid, logs, dz = (r[1:] + r[:-1]) / 2, (z[1:] + z[:-1]) / 2, np.diff(np.log(r)), np.diff(z)
    cells = np.arange(len(r_mid) * len(z_mid)).reshape(len(r_mid), -1)
    in_line = r_mid > a

    def reflection(air):
        radial = dz / (np.diff(r_mid**2) / 2)[:, None] * (air[1:] & air[:-1])
        axial = logs[:, None] / np.diff(z_mid) * (air[:, 1:] & air[:, :-1])
        pairs = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()], np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
        links = sparse.coo_matrix((np.r_[radial.ravel(), axial.ravel()], pairs), (cells.size,) * 2)
        links = links + links.T
        diagonal, source = np.where(air, k**2 * np.outer(logs, dz), 1) + 0j, np.zeros(cells.shape, complex)
        port = 1j * k * logs * in_line / (1 + 0.5j * k * dz[0])  # both ends absorb the TEM wave
        diagonal[:, [0, -1]] -= port[:, None]
        source[:, 0] = -2 * port
        matrix = links + sparse.diags(diagonal.ravel() - np.ravel(links.sum(axis=1)))
        current = spsolve(matrix.tocsc(), source.ravel()).reshape(cells.shape)
        return -np.average(current[:, 0], weights=logs * in_line) * np.exp(-1j * k * (z[0] + z_mid[0]))

    plain = in_line[:, None] & np.ones(len(z_mid), bool)
    return reflection(plain | (abs(z_mid) < gap / 2)) - reflection(plain)
