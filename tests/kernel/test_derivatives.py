"""The network's and the meters' functions against NumPy, and each derivative against finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest

N, BRANCHES = 9, 15


@pytest.fixture(params=range(3))
def case(native, request):
    """A random network with parallel branches, a loop on one bus, and no symmetry in its two-ports."""
    rng = np.random.default_rng(request.param)
    f, t = rng.integers(N, size=(2, BRANCHES))
    f[:2], t[:3] = f[2], [f[2], t[2], t[2]]
    two_port, shunt = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in [(BRANCHES, 4), (N,)])
    pattern = native.Pattern(N, f, t)
    ends = np.zeros((BRANCHES, 2, N), complex)
    for column, (end, bus) in enumerate([(0, f), (0, t), (1, f), (1, t)]):
        np.add.at(ends, (np.arange(BRANCHES), end, bus), two_port[:, column])
    y = np.diag(shunt)
    np.add.at(y, np.stack([f, t], axis=1), ends)
    return SimpleNamespace(
        rng=rng,
        pattern=pattern,
        network=native.Admittance(pattern, f, t, two_port, shunt),
        y=y,
        ends=ends.reshape(-1, N),
        end_bus=np.stack([f, t], axis=1).ravel(),
        x=np.stack([rng.uniform(-50, 50, N), rng.uniform(0.9, 1.1, N)], axis=1),
    )


def polar(x):
    return x[:, 1].copy(), x[:, 0].copy()


def phasors(x):
    return x[:, 1] * np.exp(1j * x[:, 0])


def differences(function, x, h=1e-6):
    """The Jacobian by central differences, with a column for each of x's values."""
    steps = h * np.eye(x.size).reshape(-1, *x.shape)
    return np.stack([(function(x + step) - function(x - step)).ravel() / (2 * h) for step in steps], axis=1)


def test_powers_and_currents_are_those_of_the_admittance_matrix(case):
    v = phasors(case.x)
    np.testing.assert_allclose(case.network.power(*polar(case.x)), v * np.conj(case.y @ v), atol=1e-13)
    np.testing.assert_allclose(case.network.end_currents(*polar(case.x)).ravel(), case.ends @ v, atol=1e-13)


def test_the_sine_and_cosine_hold_for_many_turns(native):
    angles = np.concatenate([np.linspace(-7, 7, 1001), np.random.default_rng(0).uniform(-1e5, 1e5, 1000)])
    n, buses = len(angles), np.arange(len(angles))
    identity = native.Admittance(
        native.Pattern(n, buses, buses),
        buses,
        buses,
        np.tile([1 + 0j, 0, 0, 0], (n, 1)),
        np.zeros(n, complex),
    )
    np.testing.assert_allclose(
        identity.end_currents(np.ones(n), angles)[:, 0], np.exp(1j * angles), rtol=0, atol=5e-16
    )


def test_the_jacobian_with_held_variables_and_voltage_dependent_loads(case):
    held, slope = case.rng.random((N, 2)) < 0.3, case.rng.standard_normal((N, 2)) @ [1, 1j]
    expected = differences(lambda x: (case.network.power(*polar(x)) + slope * x[:, 1]).view(float), case.x)
    free = ~held.ravel()
    expected = expected * np.outer(free, free) + np.diag(~free)
    found = np.zeros((N, 2, N, 2))
    found[case.pattern.rows(), :, case.pattern.columns(), :] = case.network.jacobian(
        *polar(case.x), held, slope
    )
    np.testing.assert_allclose(found.reshape(2 * N, 2 * N), expected, atol=1e-6)


def test_the_gradient_of_weighted_powers(case):
    weight = (case.rng.standard_normal((N, 2)) @ [1, 1j]) * (np.arange(N) % 3 > 0)
    expected = differences(lambda x: np.vdot(weight, case.network.power(*polar(x))).real, case.x)
    np.testing.assert_allclose(
        case.network.power_gradient(*polar(case.x), weight).ravel(), expected[0], atol=1e-6
    )


def test_the_gradient_of_current_magnitudes(case):
    ends = np.arange(2 * BRANCHES)
    magnitude, gradient = case.network.end_magnitudes(*polar(case.x), ends)
    found = np.zeros((len(ends), N, 2))
    found[ends, case.end_bus] += gradient[:, :2]
    found[ends, case.end_bus[ends ^ 1]] += gradient[:, 2:]
    np.testing.assert_allclose(magnitude, np.abs(case.ends @ phasors(case.x)), atol=1e-13)
    expected = differences(lambda x: np.abs(case.ends @ phasors(x)), case.x)
    np.testing.assert_allclose(found.reshape(len(ends), -1), expected, atol=1e-6)


def test_every_kind_of_meter_with_its_jacobian_gain_and_variances(native, case):
    rows, rng = 300, case.rng
    # A cut at each bus has some of its branch ends, and a shunt.
    in_cut = (case.end_bus == np.arange(N)[:, None]) & (rng.random((N, 2 * BRANCHES)) < 0.6)
    cut_shunt = rng.standard_normal(N) + 1j * rng.standard_normal(N)
    cuts = np.arange(N), np.cumsum([0, *in_cut.sum(axis=1)]), np.nonzero(in_cut)[1].copy()
    admittances = np.concatenate([np.eye(N), case.y, case.ends, in_cut @ case.ends + np.diag(cut_shunt)])
    terminal, quantity = rng.integers(len(admittances), size=rows), rng.integers(8, size=rows)
    frame, weights = rng.uniform(-3, 3, rows), rng.uniform(1, 2, rows) * (rng.random(rows) > 0.1)
    bus = np.concatenate([np.arange(N), np.arange(N), case.end_bus, np.arange(N)])[terminal]

    offset = (rng.standard_normal(rows) + 1j * rng.standard_normal(rows)) * (rng.random(rows) < 0.5)

    def h(x):
        phasor = (admittances @ phasors(x))[terminal]
        power, turned = phasors(x)[bus] * phasor.conj(), phasor * np.exp(-1j * frame)
        parts = [
            x[bus, 1],
            x[bus, 0],
            power.real,
            power.imag,
            np.abs(power - offset) / x[bus, 1],
            np.angle(phasor),
        ]
        return np.choose(quantity, [*parts, turned.real, turned.imag])

    full = native.Pattern(N, *np.triu_indices(N))
    meters = native.Meters(native.MeterSites(full, case.network, terminal, *cuts), case.network, cut_shunt)
    meters.configure(quantity.astype(np.uint8), frame)
    meters.offset(offset)
    error, jacobian = rng.uniform(-1, 1, rows), differences(h, case.x)
    whole_turns = 4 * np.pi * np.isin(quantity, (1, 5))
    values = np.where(weights > 0, h(case.x) + error + whole_turns, np.nan)
    objective, residuals, gradient = meters.evaluate(*polar(case.x), values, weights)
    np.testing.assert_allclose(residuals[weights > 0], error[weights > 0], atol=1e-11)
    assert objective == pytest.approx(weights @ error**2)
    np.testing.assert_allclose(gradient.ravel(), jacobian.T @ (weights * error), atol=1e-5)

    meters.linearise(*polar(case.x))
    step, gain, diagonal = rng.standard_normal((N, 2)), native.BlockLDL2(full), rng.random((N, 2))
    np.testing.assert_allclose(meters.multiply(step), jacobian @ step.ravel(), atol=1e-5)
    np.testing.assert_allclose(meters.multiply_transposed(error).ravel(), jacobian.T @ error, atol=1e-5)
    meters.factor(gain, weights, diagonal, 0.25)
    dense = jacobian.T * weights @ jacobian
    covariance = np.linalg.inv(dense + np.diag(0.25 * np.diag(dense) + diagonal.ravel()))
    np.testing.assert_allclose(gain.solve(step).ravel(), covariance @ step.ravel(), atol=1e-7)
    np.testing.assert_allclose(meters.variances(gain), np.diag(jacobian @ covariance @ jacobian.T), atol=1e-7)
