"""Zingers and blank views, in blocks of counts [view, row, column, bin]."""

from itertools import product

import numpy as np

from spectralct._checks import Array

DEVIATIONS = 6
# A zinger is this many times its brightest neighbour. Within one row a real slit may be too.
LEAST_RATIO, LEAST_RATIO_IN_A_ROW = 1.15, 2.0


def _quantum(counts: Array) -> float:
    """The variance over the mean: one for photons, and the gain for other units."""
    views = np.linspace(0, len(counts) - 2, 8).astype(int)
    one, other = (
        counts[x, :: max(counts.shape[1] // 4, 1)].astype(float) for x in (views, views + 1)
    )
    lit = one + other > 0
    if not lit.any():
        return 1.0
    found = np.median((one - other)[lit] ** 2 / (one + other)[lit]) / 0.455
    return float(max(found, (one[lit] % 1 == 0).all()))


def find_zingers(counts: Array) -> tuple[Array, ...]:
    """The indices of lone readings far above those of the views before and after, and beside."""
    views, rows, columns, _ = counts.shape
    if views < 16 or columns < 8:
        return (np.zeros(0, int),) * 4
    quantum, ratio = _quantum(counts), LEAST_RATIO if rows > 4 else LEAST_RATIO_IN_A_ROW
    floor = 10 * quantum
    if counts.dtype.kind == "f" and quantum < 1:  # near zero, read noise outweighs the quanta
        floor += 0.01 * float(np.fmax.reduce(counts[0], None))

    def margin(level: Array) -> Array:
        level = np.maximum(level, 0).astype(np.float32)
        return (ratio - 1) * level + DEVIATIONS * np.sqrt(quantum * level) + floor

    # A first look, in the counts' own type, leaves few suspects.
    least = np.nan_to_num(margin(np.fmin.reduce(counts[:: views // 16], axis=0)))
    if counts.dtype.kind in "iu":
        least = np.minimum(least, np.iinfo(counts.dtype).max // 2).astype(counts.dtype)
    found, step = [np.zeros(0, int)], max((1 << 16) // counts[0].size, 1)
    runs = [(0, 1, 1, 1), (views - 1, 1, -1, -1)]  # the ends have one neighbour
    runs += [(i, min(step, views - 1 - i), -1, 1) for i in range(1, views - 1, step)]
    for first, count, *shifts in runs:
        part, before, after = (counts[first + x : first + x + count] for x in (0, *shifts))
        around = np.maximum(before, after)
        above = (np.maximum(part, around) if counts.dtype.kind == "u" else part) - around > least
        if above.any():
            found.append(np.flatnonzero(above) + first * counts[0].size)
    view, row, column, own_bin = np.unravel_index(np.concatenate(found), counts.shape)

    def mirrored(index: Array, count: int) -> Array:
        return count - 1 - np.abs(count - 1 - np.abs(index))

    steps = [(0, 0, -2), (0, 0, 2), *[(0, -2, 0), (0, 2, 0)] * (rows > 4)]
    brightest, dimmest = np.zeros(len(view)), np.full(len(view), np.inf)
    for a, b, c in [*steps, *product((-1, 1), (0,), range(-2, 3))]:
        at = mirrored(view + a, views), mirrored(row + b, rows), mirrored(column + c, columns)
        other = counts[*at, own_bin]
        brightest, dimmest = np.fmax(brightest, other), np.fmin(dimmest, other)
    suspects = counts[view, row, column, own_bin]
    kept = suspects > brightest + margin(brightest)
    if rows <= 4 and kept.any():  # a slit has rough surroundings, and is no brighter than air
        air = np.percentile(np.nan_to_num(counts[:: views // 16]), 99, axis=(0, 1, 2))
        kept &= (brightest < dimmest + 0.4 * margin(dimmest)) | (suspects > 1.1 * air[own_bin])
    return view[kept], row[kept], column[kept], own_bin[kept]


def find_blank_views(counts: Array) -> Array:
    """[view]: where the beam was suddenly off."""
    sample = counts[:, :: max(counts.shape[1] // 4, 1), :: max(counts.shape[2] // 64, 1)]
    totals = np.maximum(np.nansum(sample, axis=(1, 2, 3), dtype=float), 0)
    usual = np.median(totals)
    blank = totals < 0.05 * usual
    sudden = np.abs(np.diff(np.log(totals + 1e-3 * usual + 1e-30))) > np.log(10)
    return blank & (usual > 100 * _quantum(counts)) & sudden.any() if blank.any() else blank
