import numpy as np
import pytest

from fastbilevel import InputError, InputWarning, TransportOperator
from tests.support.winds import gusty_block, naive_matrix, wind_on


def random_field(transport, seed):
    field = np.zeros(transport.grid.shape)
    field.flat[transport.cells] = np.random.default_rng(seed).random(len(transport.cells))
    return field


@pytest.mark.parametrize("seed", range(4))
def test_matrix_and_solves_equal_the_naive_ones(seed):
    wind = gusty_block(seed)
    transport = TransportOperator(wind)
    cells = transport.cells
    expected = naive_matrix(wind)[np.ix_(cells, cells)]
    np.testing.assert_allclose(transport.matrix.toarray(), expected, atol=1e-8)
    source = random_field(transport, seed)
    for solve, matrix in [(transport.solve, expected), (transport.solve_adjoint, expected.T)]:
        field = solve(source)
        np.testing.assert_allclose(field.flat[cells], np.linalg.solve(matrix, source.flat[cells]))
        np.testing.assert_array_equal(np.isnan(field), np.isnan(wind.u))


@pytest.mark.parametrize("monotone", [False, True])
def test_mass_and_air_are_conserved(monotone):
    transport = TransportOperator(gusty_block(), monotone=monotone)
    rates = random_field(transport, 1)
    assert transport.outflow(transport.solve(rates)) == pytest.approx(rates.sum(), rel=1e-9)
    # Without divergence, a uniform concentration is disturbed only where clean air enters.
    loss = np.zeros(transport.grid.shape)
    loss.flat[transport.cells] = transport.matrix.sum(axis=1)
    assert np.abs(loss[1:-1, 1:-1, :-1]).max() < 1e-8


@pytest.mark.parametrize("size", [1e-40, 1e40])
def test_the_size_of_a_rate_does_not_matter(size):
    transport = TransportOperator(gusty_block())
    rates = random_field(transport, 2)
    np.testing.assert_allclose(transport.solve(size * rates), size * transport.solve(rates))
    assert np.nanmax(np.abs(transport.solve(0 * rates))) == 0


def point_source_error(count, direction):
    """The largest relative error on the axis of a plume over reflecting ground."""
    diffusivity, source = 0.1, np.array([0, 0, 0.25]) - 0.75 * direction
    plan = np.linspace(-2, 2, count + 1)
    edges = [plan, plan, 2 * np.linspace(0, 1, count // 2 + 1) ** 1.2]
    transport = TransportOperator(wind_on(edges, *direction, diffusivity))
    points = source + np.outer([1.0, 1.25, 1.5], direction)
    exact = 0
    for origin in (source, source * [1, 1, -1]):
        distance = np.linalg.norm(points - origin, axis=1)
        lag = distance - (points - origin) @ direction
        exact += np.exp(-lag / (2 * diffusivity)) / (4 * np.pi * diffusivity * distance)
    found = transport.sample(transport.solve(transport.point(source)), points)
    return np.abs(found / exact - 1).max()


@pytest.mark.parametrize("direction", [(1.0, 0.0, 0.0), (-0.6, 0.8, 0.0)])
def test_second_order_convergence_to_the_point_source(direction):
    coarse, fine = (point_source_error(count, np.array(direction)) for count in (24, 72))
    assert fine < 0.01
    assert coarse / fine > 3**1.6


def test_sampling_is_exact_for_a_linear_field():
    wind = gusty_block()
    transport = TransportOperator(wind)
    field = (2 * wind.z - wind.y + 3 * wind.x).where(wind.u.notnull())  # its axes are reversed
    points = np.random.default_rng(0).uniform([1, 1, 3.5], [6, 5, 4], (20, 3))
    np.testing.assert_allclose(transport.sample(field, points), points @ [3, -1, 2])


def test_a_point_on_a_wall_or_the_ground_belongs_to_the_air():
    wind = gusty_block()
    transport = TransportOperator(wind)
    on_roof = transport.point([wind.x[3], wind.y[2], wind.z_bnds[1, 1] - 1e-9])
    assert on_roof[3, 2, 2] == 1
    assert transport.point([wind.x[0], wind.y[0], 0])[0, 0, 0] == 1


def test_a_point_does_not_reach_through_a_diagonal_wall():
    u = np.ones((6, 6, 3))
    u[2, 3, :2] = u[3, 2, :2] = np.nan
    edges = [np.arange(n + 1.0) for n in u.shape]
    assert TransportOperator(wind_on(edges, u, 0, 0, 1)).point([2.9, 2.9, 0.5])[2, 2, 0] == 1


def test_sealed_air_counts_as_solid():
    u = np.ones((7, 5, 4))
    u[2:5, 1:4, :2] = np.nan
    u[3, 2, 0] = 0.1
    with pytest.warns(InputWarning, match="1 cells are sealed"):
        transport = TransportOperator(wind_on([np.arange(n + 1.0) for n in u.shape], u, 0, 0, 1))
    field = transport.solve(transport.point([0.5, 2.5, 0.5]))
    assert np.isnan(field[3, 2, 0])
    assert transport.outflow(field) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: t.solve(np.ones(3)), r"shape \(8, 7, 5\)"),
        (lambda t: t.solve(np.ones(t.grid.shape)), "0 or NaN in solid cells"),
        (lambda t: t.solve_adjoint(np.full(t.grid.shape, np.inf)), "finite"),
        (lambda t: t.point([[1, 1, 1], [2, 2, 2]]), "one"),
        (lambda t: t.point([1, 1, -1]), "outside"),
    ],
)
def test_bad_fields_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(TransportOperator(gusty_block()))


@pytest.mark.parametrize("option", [{"schmidt": 0}, {"schmidt": np.nan}, {"tolerance": 1}])
def test_bad_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option))):
        TransportOperator(gusty_block(), **option)
