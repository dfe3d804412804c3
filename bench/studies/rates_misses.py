"""How often the search for several rates misses the global minimum.

    python -m bench.studies.rates_misses [PROBLEMS]

PROBLEMS cells of each case are solved by solve_rates, by solve_follower and by brute force. A
method misses if one of the others finds a lower misfit.
"""

import sys

import numpy as np

import fastbilevel as fb
from bench.support.rates_baseline import descend
from tests.support.array_trials import print_header, print_row
from tests.support.rates_cases import cases
from tests.support.rates_reference import misfit

WEIGHTS = ("smooth", "piecewise", "linear")
SEEDS = range(100, 110)
SAMPLES = 4000
ROUNDS = 2
DESCENTS = 12


def brute_force(matrix, readings, threshold, weight, rng):
    """The least misfit of L-BFGS-B descents from the best of many trial points.

    The first points are uniform in log rate, or fit some sensors exactly with as many rates. Each
    later round scatters points round the best so far. No code is shared with the library.
    """

    def ranked(points):
        values = misfit(matrix, readings, points, weight, threshold)
        return points[np.argsort(np.nan_to_num(values, nan=np.inf))]

    def descents(points):
        # Unlike points, so that the descents do not all end in one minimum.
        given_up = np.abs(points @ matrix.T - readings) > 0.5 * np.maximum(readings, threshold)
        kinds = np.packbits(np.hstack([given_up, points == 0]), axis=1)
        starts = points[np.sort(np.unique(kinds, axis=0, return_index=True)[1])[:DESCENTS]]
        problem = matrix / threshold, readings / threshold, weight
        return [*starts, *(descend(*problem, start, ftol=1e-13)[0] for start in starts)]

    n = matrix.shape[1]
    with np.errstate(all="ignore"):
        ends = descents(ranked(_log_uniform(matrix, readings, rng)))
        ends += descents(ranked(_exact_fits(matrix, readings, rng)))
        for _ in range(ROUNDS):
            best = ranked(np.array(ends))[0]
            fresh = _log_uniform(matrix, readings, rng)
            points = np.where(rng.random((SAMPLES, n)) < 1.5 / n, fresh, best)
            ends += descents(ranked(points * rng.lognormal(0, 0.2, points.shape)))
        return misfit(matrix, readings, ranked(np.array(ends))[0], weight, threshold)


def _log_uniform(matrix, readings, rng):
    """Each rate is 0, or up to a hundred times below the rate that explains one sensor."""
    points = np.zeros((SAMPLES, matrix.shape[1]))
    for rate, column in zip(points.T, matrix.T, strict=True):
        fits = (readings / column)[column * readings > 0]
        if fits.size:
            rate[:] = rng.choice(fits, SAMPLES) * 10 ** rng.uniform(-2, 0.3, SAMPLES)
    return points * (rng.random(points.shape) > 0.2)


def _exact_fits(matrix, readings, rng):
    m, n = matrix.shape
    points = []
    for k in range(1, n + 1):
        sensors = rng.random((SAMPLES // n, m)).argsort(axis=1)[:, :k]
        chosen = rng.random((SAMPLES // n, n)).argsort(axis=1)[:, :k]
        systems = matrix[sensors[:, :, None], chosen[:, None, :]]
        regular = np.linalg.slogdet(systems)[0] != 0
        solved = np.linalg.solve(systems[regular], readings[sensors[regular]][..., None])[..., 0]
        rates = np.zeros((len(solved), n))
        np.put_along_axis(rates, chosen[regular], np.maximum(solved, 0), axis=1)
        points.append(rates[np.isfinite(rates).all(axis=1)])
    return np.vstack(points)


def misfits(make, n, count):
    """Rows of the misfits of solve_rates, solve_follower and brute force, and `proven`."""
    for seed in SEEDS:
        values, readings, threshold = make(n, seed)
        rng = np.random.default_rng(seed)
        explains = (values.max(axis=1)[readings > 0] > 0).all(axis=0)  # as the linear weight needs
        for k, cell in enumerate(rng.choice(np.flatnonzero(explains), count // len(SEEDS))):
            matrix = np.maximum(values[..., cell], 0, dtype=float)
            weight = WEIGHTS[k % 3]
            options = {"weight": weight, "threshold": threshold}
            fit = fb.solve_rates(matrix, readings, **options)
            maps = fb.solve_follower(
                fb.Plumes(matrix[..., None], components=n), readings, **options
            )
            slow = brute_force(matrix, readings, threshold, weight, rng)
            yield fit.misfit, maps.misfit[0], slow, fit.proven


def main(problems=210):
    methods = ("solve_rates", "solve_follower", "brute force")
    print_header("case", "rates", "problems", *methods, "greatest excess, solve_rates", methods[1])
    for name, make in cases().items():
        for n in (2, 4, 8):
            table = np.array(list(misfits(make, n, problems)))
            found = table[:, :3]
            proven = table[:, 3] > 0
            least = found.min(axis=1, keepdims=True)
            missed = found > least * (1 + 1e-7) + 1e-9
            if missed[proven, 0].any():
                sys.exit("a fit that solve_rates called proven was beaten")
            excess = (np.where(missed, found / least - 1, 0)).max(axis=0)
            shares = (f"{share:.1%}" for share in excess[:2])
            print_row(name, n, len(table), *missed.sum(axis=0), *shares)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
