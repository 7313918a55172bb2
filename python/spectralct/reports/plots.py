"""Line plots as plain values, which the `plot` macro draws in SVG. They need no matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spectralct._checks import Array

WIDTH, HEIGHT = 360, 220  # as the macro draws its axes
MOST_POINTS = 1000


@dataclass(frozen=True)
class Plot:
    lines: list[str]  # as SVG paths
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    labels: tuple[str, str]
    level: float | None  # the height of a dashed line
    caption: str


def _ticks(low: float, high: float, whole: bool) -> Array:
    """Round numbers that enclose the range."""
    rough = max((high - low) / 4, 1 if whole else 1e-12)
    unit = 10 ** np.floor(np.log10(rough))
    step = unit * next(x for x in (1, 2, 5, 10) if x * unit >= rough)
    return step * np.arange(np.floor(low / step), max(np.ceil(high / step), low // step + 1) + 1)


def plot(
    curves: Sequence[tuple[Array, Array]],
    labels: tuple[str, str],
    caption: str,
    level: float | None = 1.0,
    logarithmic: bool = False,
) -> Plot | None:
    """Each curve is whole numbers x, and y with NaN for gaps. None if there is nothing to draw."""
    if not any(np.isfinite(y).any() for _, y in curves):
        return None
    if logarithmic:
        floor = level / 100 if level else 1e-6 * max(np.nan_to_num(y).max() for _, y in curves) or 1
        curves = [(x, np.log10(np.maximum(y, floor))) for x, y in curves]
        level = level and float(np.log10(level))
    xs, ys = (np.concatenate(x) for x in zip(*curves, strict=True))
    ys = np.r_[ys[np.isfinite(ys)], [] if level is None else [level, 0]]
    across, up = _ticks(xs.min(), xs.max(), True), _ticks(ys.min(), ys.max(), logarithmic)

    def place(x: Array, y: Array) -> tuple[Array, Array]:
        return (WIDTH * (x - across[0]) / np.ptp(across)).round(1), (
            HEIGHT * (up[-1] - y) / np.ptp(up)
        ).round(1)

    def path(x: Array, y: Array) -> str:
        """A crowded curve keeps its highest points."""
        starts = np.arange(0, len(x), -(-len(x) // MOST_POINTS))
        x, y = place(x[starts], np.fmax.reduceat(y, starts))
        moves = np.where(np.isfinite(np.r_[np.nan, y[:-1]]), "L", "M")
        return "".join(
            f"{m}{a} {b}h0" for m, a, b in zip(moves, x, y, strict=True) if np.isfinite(b)
        )

    x_places, y_places = place(across, up)
    names = [f"{10**y if logarithmic else y:zg}" for y in up]
    return Plot(
        [path(*x) for x in curves if len(x[0])],
        [(at, f"{x:g}") for at, x in zip(x_places.tolist(), across, strict=True)],
        list(zip(y_places.tolist(), names, strict=True)),
        labels,
        None if level is None else float(place(across, np.array(level))[1]),
        caption,
    )
