"""Small problems of placement, and their best cover by enumeration."""

import itertools

import numpy as np

import fastbilevel as fb

KINDS = ("plumes", "random", "cliques")


def small_problem(kind, seed, candidates=18, cells=600):
    """Plumes that are 1 where a candidate sees a cell, on cells of unequal sizes."""
    rng = np.random.default_rng(seed)
    if kind == "plumes":  # wedges upwind of each candidate, in three winds
        offsets = rng.random((candidates, 1, 2)) @ [1, 1j] - rng.random((cells, 2)) @ [1, 1j]
        angles = np.angle(offsets / np.exp(2j * np.pi * rng.random(3))[np.arange(cells) % 3])
        seen = (np.abs(angles) < 0.5) & (np.abs(offsets) < 0.8)
    elif kind == "random":
        seen = rng.random((candidates, cells)) < rng.uniform(0.05, 0.3, (candidates, 1))
    else:  # three candidates see each patch, and a few decoys see much on their own
        patches = rng.random((candidates, 40)).argsort(axis=0) < 3
        seen = np.hstack([patches, np.eye(candidates, 4, dtype=bool)])[
            :, rng.integers(44, size=cells)
        ]
    return fb.Plumes(seen.astype(float), volumes=rng.lognormal(0, 1, cells))


def cover_of(plumes, chosen, detections):
    covered = plumes.values[list(chosen)].sum(axis=0) >= detections
    return plumes.grid.volumes[covered].sum() / plumes.grid.volumes.sum()


def best_by_enumeration(plumes, count, detections, fixed=()):
    free = [k for k in range(len(plumes.values)) if k not in fixed]
    sets = itertools.combinations(free, count - len(fixed))
    return max(cover_of(plumes, [*fixed, *chosen], detections) for chosen in sets)


def greedy_cover(plumes, count, detections):
    """Each step takes the most cover, and of equals the one that sees the most."""
    chosen = []
    for _ in range(count):
        free = [k for k in range(len(plumes.values)) if k not in chosen]
        merits = [
            (cover_of(plumes, [*chosen, k], detections), cover_of(plumes, [k], 1)) for k in free
        ]
        chosen.append(free[merits.index(max(merits))])
    return cover_of(plumes, chosen, detections)
