"""Advection and diffusion between cells of any shape.

Face f has the side 2 f, seen from its owner, and the side 2 f + 1, seen from its neighbour. Links
are CSR arrays whose rows hold the cell itself and then the cell across each of its sides.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from fastbilevel_kernels.jit import inline, kernel, lane_inline

Array = NDArray[Any]
Vector = tuple[float, float, float]

# A smaller angle is rounding in the mesh's points, and would only widen the stencil.
_LEAST_ANGLE = 1e-4
_LEAST_COSINE = 0.05  # between a face's normal and the line of centres: 87 degrees
_LEAST_SHARE = 1e-3
# Of all that a neighbour passes on. Any less smears the analytic plume on skewed cells.
_TURNOVER_ALLOWED = 0.03
# Bounds on all the weights of a flux's second-order part. On cubes they reach half of the flow.
_OF_TURNOVER = 0.2
_OF_FLOW = 0.6


class Faces(NamedTuple):
    """Faces with air on both sides. `cells` has the columns owner and neighbour.

    `offsets` lead from the owner's centre to the neighbour's, and `spokes` to the face's.
    `areas` are normal to the face, and point away from the owner.
    """

    cells: Array
    offsets: Array
    spokes: Array
    areas: Array


class Links(NamedTuple):
    """`sides` holds the side through which each entry's column is reached."""

    starts: Array
    columns: Array
    sides: Array


@lane_inline
def _row(table: Array, k: int) -> Vector:
    return table[k, 0], table[k, 1], table[k, 2]


@lane_inline
def _set_row(table: Array, k: int, a: Vector) -> None:
    table[k, 0], table[k, 1], table[k, 2] = a


@inline
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _weighted_sum(p: float, a: Vector, q: float, b: Vector) -> Vector:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _unless_rounding(a: Vector, scale: Vector) -> Vector:
    return a if _dot(a, a) > _LEAST_ANGLE**2 * _dot(scale, scale) else (0.0, 0.0, 0.0)


@inline
def _dot_unless_rounding(a: Vector, b: Vector) -> float:
    product = _dot(a, b)
    return product if product * product > _LEAST_ANGLE**2 * _dot(a, a) * _dot(b, b) else 0.0


@kernel
def link_cells(cells: Array, links: Links, filled: Array) -> None:
    """Fill in the columns and sides. `filled` comes as a copy of the rows' starts."""
    for row in range(len(filled) - 1):
        links.columns[filled[row]] = row
    for face in range(len(cells)):
        for end in range(2):
            row = cells[face, end]
            filled[row] += 1
            links.columns[filled[row]] = cells[face, 1 - end]
            links.sides[filled[row]] = 2 * face + end


@kernel
def interpolate(faces: Faces, velocity: Array, shares: Array, openings: Array, flow: Array) -> None:
    """Each face's share of the way to the neighbour, area over distance (m), and air flow (m3/s).

    `velocity` has the shape (cell, 3).
    """
    for face in range(len(flow)):
        offset = _row(faces.offsets, face)
        area = _row(faces.areas, face)
        length = _dot(offset, offset)
        size = _dot(area, area)
        share = _dot(_row(faces.spokes, face), offset) / length
        share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
        shares[face] = share
        openings[face] = size / max(_dot(area, offset), _LEAST_COSINE * math.sqrt(size * length))
        own = _row(velocity, faces.cells[face, 0])
        other = _row(velocity, faces.cells[face, 1])
        flow[face] = _dot(_weighted_sum(1 - share, own, share, other), area)


@kernel
def two_point(links: Links, passed: Array, lost: Array, values: Array, mirrored: Array) -> None:
    """The transpose of the matrix of net losses, and in `mirrored` the matrix itself.

    A cell passes `passed[side]` times its concentration through each side, and loses `lost` too.
    """
    for row in range(len(lost)):
        first = links.starts[row]
        total = lost[row]
        for k in range(first + 1, links.starts[row + 1]):
            side = links.sides[k]
            values[k] = -passed[side]
            mirrored[k] = -passed[side ^ 1]
            total += passed[side]
        values[first] = mirrored[first] = total


@kernel
def fit_gradients(faces: Faces, links: Links, shares: Array, walls: Array, out: Array) -> None:
    """What a rise across each side adds to its cell's gradient, by weighted least squares.

    The weights give Gauss's gradient on a rectilinear grid. `walls` holds each cell's moments
    from the boundary, where nothing rises, as three rows.
    """
    for row in range(len(links.starts) - 1):
        a = _row(walls, 3 * row)
        b = _row(walls, 3 * row + 1)
        c = _row(walls, 3 * row + 2)
        for k in range(links.starts[row] + 1, links.starts[row + 1]):
            side = links.sides[k]
            offset = _row(faces.offsets, side >> 1)
            area = _row(faces.areas, side >> 1)
            own = shares[side >> 1] - (side & 1)  # negative on the neighbour's side
            weight = own * math.sqrt(_dot(area, area) / _dot(offset, offset))
            _set_row(out, side, _weighted_sum(weight, offset, 0.0, offset))
            a = _weighted_sum(1.0, a, abs(weight) * offset[0], offset)
            b = _weighted_sum(1.0, b, abs(weight) * offset[1], offset)
            c = _weighted_sum(1.0, c, abs(weight) * offset[2], offset)
        x = _cross(b, c)
        y = _cross(c, a)
        z = _cross(a, b)
        scale = 1 / _dot(a, x) if _dot(a, x) > 0 else 0.0
        for k in range(links.starts[row] + 1, links.starts[row + 1]):
            u = _row(out, links.sides[k])
            solved = scale * _dot(x, u), scale * _dot(y, u), scale * _dot(z, u)
            _set_row(out, links.sides[k], solved)


@kernel
def face_fluxes(
    faces: Faces,
    shares: Array,
    openings: Array,
    flow: Array,
    diffusivity: Array,
    out: tuple[Array, Array, Array],
) -> None:
    """The flux through each face, as three parts in `out`.

    The first is `passed` of the exponential scheme. Second order adds an exchange, one per face,
    and for each side the product of a vector with its cell's gradient.
    """
    passed, added, vectors = out
    for face in range(len(flow)):
        offset = _row(faces.offsets, face)
        area = _row(faces.areas, face)
        share = shares[face]
        own = diffusivity[faces.cells[face, 0]]
        other = diffusivity[faces.cells[face, 1]]
        mixing = (1 - share) * own + share * other
        conductance = mixing * openings[face]
        carried = abs(flow[face])
        backwards = int(flow[face] < 0)
        central = carried * abs(share - backwards)
        peclet = carried / conductance
        exchange = carried / math.expm1(peclet) if peclet > 0 else conductance
        exchange = max(exchange, conductance - central)
        # What central interpolation leaves of the flow is extrapolated from upwind.
        rest = exchange - (conductance - central)
        added[face] = rest
        skew = _unless_rounding(
            _weighted_sum(1.0, _row(faces.spokes, face), -share, offset), offset
        )
        oblique = _unless_rounding(_weighted_sum(1.0, area, -openings[face], offset), area)
        advected = _weighted_sum(carried, skew, (2 - 4 * backwards) * rest, offset)
        for end in range(2):
            upwind = 1.0 if end == backwards else 0.0
            passed[2 * face + end] = exchange + upwind * carried
            diffused = mixing * (share if end else share - 1)
            _set_row(vectors, 2 * face + end, _weighted_sum(upwind, advected, diffused, oblique))


@kernel
def limit(
    links: Links, flow: Array, passed: Array, monotone: Array, parts: tuple[Array, Array, Array]
) -> None:
    """Scale down the second-order parts of a flux where they would overwhelm the rest.

    A fast cell would extrapolate from the wake beside it, which gives it almost nothing, and send
    negative gas downwind. A sliver's gradient would make the matrix unstable. On sound cells in a
    resolved wind nothing is scaled. The gas has no say in this, so the operator stays linear.
    """
    added, vectors, gradients = parts
    for row in range(len(links.starts) - 1):
        first = links.starts[row] + 1
        stop = links.starts[row + 1]
        for k in range(first, stop):
            side = links.sides[k]
            vector = _row(vectors, links.sides[k])
            if _dot(vector, vector) == 0:
                continue
            is_upwind = (flow[side >> 1] < 0) == side & 1
            exchange = added[side >> 1] * is_upwind
            excess = 1.0
            total = 0.0
            least_turnover = monotone[links.starts[row]]
            for e in range(first, stop):
                weight = _dot(vector, _row(gradients, links.sides[e])) - exchange * (e == k)
                turnover = monotone[links.starts[links.columns[e]]]
                allowed = passed[links.sides[e] ^ 1] + _TURNOVER_ALLOWED * turnover
                excess = max(excess, -weight / allowed)
                total = total + abs(weight)
                least_turnover = min(least_turnover, turnover)
            stable = _OF_TURNOVER * least_turnover + _OF_FLOW * abs(flow[side >> 1])
            excess = max(excess, (total / stable) ** 4)  # steeply, so as to spare sound cells
            added[side >> 1] += exchange / excess - exchange
            _set_row(vectors, side, _weighted_sum(1 / excess, vector, 0.0, vector))


@lane_inline
def _add_entry(
    out: tuple[Array, Array, Array], place: Array, row: int, to: int, value: float
) -> None:
    """Add to column `to` of the last row, which ends at the next row's start.

    `place` holds each column's latest entry.
    """
    starts, columns, values = out
    if place[to] >= starts[row]:
        values[place[to]] += value
    else:
        end = starts[row + 1]
        place[to] = end
        columns[end] = to
        values[end] = value
        starts[row + 1] = end + 1


@kernel
def second_order(
    links: Links,
    monotone: Array,
    parts: tuple[Array, Array, Array],
    out: tuple[Array, Array, Array],
    place: Array,
) -> None:
    """The transposed matrix, as CSR arrays: row j says where a concentration in cell j sends gas.

    `parts` are the added exchange, the vectors and the gradients. `place` is scratch, all -1.
    """
    added, vectors, gradients = parts
    starts, columns, sides = links
    out_starts, _, out_values = out
    out_starts[0] = 0
    for row in range(len(place)):
        first = starts[row]
        stop = starts[row + 1]
        out_starts[row + 1] = out_starts[row]
        _add_entry(out, place, row, row, monotone[first])
        for k in range(first + 1, stop):
            sent = added[sides[k] >> 1]
            vector = _row(vectors, sides[k])
            if _dot(vector, vector) > 0:
                for e in range(first + 1, stop):
                    sent -= _dot_unless_rounding(vector, _row(gradients, sides[e]))
            out_values[out_starts[row]] += sent
            _add_entry(out, place, row, columns[k], monotone[k] - sent)
        for k in range(first + 1, stop):
            cell = columns[k]
            gradient = _row(gradients, sides[k] ^ 1)
            for e in range(starts[cell] + 1, starts[cell + 1]):
                sent = _dot_unless_rounding(_row(vectors, sides[e]), gradient)
                if sent != 0:
                    out_values[place[cell]] += sent
                    _add_entry(out, place, row, columns[e], -sent)
