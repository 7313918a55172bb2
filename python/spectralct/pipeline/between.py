"""Between the two halves: the basis projections, kept until no slice needs them any more."""

from collections.abc import Iterator, Sequence

from spectralct._checks import Array
from spectralct.corrections.rings import path_stripes
from spectralct.formats.mosaic import Mosaic
from spectralct.formats.stored import Box
from spectralct.pipeline.job import Job
from spectralct.pipeline.stages import Projections
from spectralct.tomography.geometry import Window
from spectralct.tomography.pieces import Piece

MEMORY = 400 << 20  # bytes; more than this goes to a temporary file


def needed(piece: Piece, job: Job) -> Window:
    """A row's stripes are found from all its views."""
    every_view = slice(0, job.geometry.views)
    return Window(every_view, piece.window.rows) if job.options.suppress_rings else piece.window


class ProjectionStore:
    """Takes blocks from `estimated` only as they are needed."""

    def __init__(self, estimated: Iterator[Projections], job: Job) -> None:
        self._estimated, self._job = estimated, job
        self._mosaic = Mosaic(job.precision, (2, 0, 1, 3), MEMORY)
        self._stripes: dict[int, Array] = {}  # by row, [material, column]

    def _box(self, window: Window) -> Box:
        columns = slice(0, self._job.geometry.columns)
        return slice(0, self._job.channels), window.views, window.rows, columns

    def _plain(self, window: Window) -> Array:
        while not self._mosaic.holds(self._box(window)):
            block = next(self._estimated)
            self._mosaic.add(self._box(block.window), block.values)
        return self._mosaic.read(self._box(window))

    def _stripes_of(self, row: int) -> Array:
        if row not in self._stripes:
            whole = Window(slice(0, self._job.geometry.views), slice(row, row + 1))
            paths = self._plain(whole)[: len(self._job.scale), :, 0]
            self._stripes[row] = path_stripes(paths, self._job.scale)
        return self._stripes[row]

    def read(self, window: Window) -> Projections:
        values = self._plain(window)
        if self._job.options.suppress_rings:
            for i, row in enumerate(range(window.rows.start, window.rows.stop)):
                values[: len(self._job.scale), :, i] -= self._stripes_of(row)[:, None]
        return Projections(window, values)

    def serve(self, pieces: Sequence[Piece]) -> Iterator[tuple[Piece, Projections]]:
        """These pieces in turn, each with its projections."""
        boxes = [self._box(needed(piece, self._job)) for piece in pieces]
        for i, piece in enumerate(pieces):
            yield piece, self.read(piece.window)
            self._mosaic.keep(boxes[i + 1 :])
