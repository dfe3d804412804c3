"""The smooth sigma on lanes, from polynomials, because calls to erf and exp do not vectorise."""

from fastbilevel_kernels.jit import lane_inline
from fastbilevel_kernels.runtime.lanes import Lanes, Mask, multiply_add, splat, where
from fastbilevel_kernels.weights import CURVATURE_AT_ZERO, SLOPE_FACTOR

# Below this the smooth sigma equals 1 in double precision.
SMOOTH_IS_ONE = 1e-8

# From tools/fit_smooth_sigma.py, lowest power first: exp(-x / 32) for x up to 36, and
# exp(t^2) erfc(t) for t up to 6. They give sigma and sigma' within 2e-13, sigma'' within 2e-12.
# fmt: off
_ROOT_OF_BELL = (
    1.0, -0.031249999999983902, 0.00048828124991025224, -5.086262868664956e-06,
    3.9736318660795014e-08, -2.4831281989740866e-10, 1.2862296501960663e-12,
    -5.129586758963527e-15,
)
_SCALED_ERFC = (
    1.0, -1.1283791670715713, 0.9999999985240939, -0.7522527457242075, 0.4999996357026249,
    -0.30089862615749746, 0.16665539539008967, -0.08593564303676474, 0.04158150654819308,
    -0.01895230255083584, 0.008120980670477038, -0.0032394781939515185, 0.0011812067197038768,
    -0.00038401750504663695, 0.00010819092178712008, -2.5636279476962257e-05,
    4.9509335192262955e-06, -7.520509915507977e-07, 8.587188201282946e-08,
    -6.893604447351286e-09, 3.4554892888677537e-10, -8.112722933261847e-12,
)
# fmt: on


@lane_inline
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Horner's rule on the even and the odd powers apart, which halves the chain of products."""
    square, count = x * x, len(coefficients)
    even, odd = splat(coefficients[count - 2]), splat(coefficients[count - 1])
    for k in range(count - 4, -1, -2):
        even = multiply_add(even, square, coefficients[k])
        odd = multiply_add(odd, square, coefficients[k + 1])
    return multiply_add(odd, x, even)


@lane_inline
def sigma_excess(t: Lanes, inside: Mask) -> tuple[Lanes, Lanes, Lanes]:
    """sigma - t, 1 - sigma' and sigma'' where `inside`, which needs t <= 6; elsewhere 0."""
    t = where(inside, t, 0.0)
    bell = _polynomial(_ROOT_OF_BELL, t * t)
    for _ in range(5):
        bell *= bell
    bell = where(inside, bell, 0.0)
    tail = _polynomial(_SCALED_ERFC, t)
    return (
        bell * (1.0 - t * tail),
        bell * multiply_add(t, SLOPE_FACTOR, tail),
        bell * multiply_add(t * t, 2.0 * SLOPE_FACTOR, CURVATURE_AT_ZERO),
    )
