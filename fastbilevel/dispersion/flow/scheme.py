"""The finite-volume matrix of advection and diffusion."""

import numpy as np
from scipy import sparse
from scipy.special import exprel

from fastbilevel.dispersion.flow.fluxes import NO_CELL, Faces, difference, pick
from fastbilevel.dispersion.flow.wind import Field


def transport_matrices(
    faces: list[Faces], outflow: Field
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The monotone and the second-order matrix, from concentrations to each cell's net loss.

    The value on a face blends central interpolation with extrapolation from the two upwind
    cells. Both are linear and of second order. The central share is that of the exponential
    scheme: all of it where diffusion rules, and never so much that wiggles run upwind. Leaving
    out the upwind slope gives an M-matrix.
    """
    count = len(outflow)
    monotone = sparse.diags_array(outflow, format="csr")
    slopes = sparse.csr_array((count, count))
    for across in faces:
        forwards, flow = across.flow >= 0, np.abs(across.flow)
        far, up, down = np.where(forwards, across.cells[:3], across.cells[:0:-1])
        to_far, to_up, to_down = np.where(forwards, across.distances[:3], across.distances[:0:-1])
        conductance = across.diffusivity * across.opening
        central = flow * to_up / (to_up + to_down)
        exchange = np.maximum(conductance / exprel(flow / conductance), conductance - central)
        # What central interpolation leaves of the flow, times the reach of the extrapolation.
        extrapolated = (central - (conductance - exchange)) * (to_up + to_down) / (to_far - to_up)
        drop = difference(up, down, count)
        rise = difference(up, np.where(far == NO_CELL, up, far), count)
        monotone += drop.T @ (_times(flow, pick(up, count)) + _times(exchange, drop))
        slopes += drop.T @ _times(extrapolated, rise)
    return monotone, monotone + slopes


def _times(factors: Field, matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.diags_array(factors) @ matrix
