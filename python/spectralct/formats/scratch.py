"""Temporary files, for what does not fit in memory."""

import tempfile
import weakref
from contextlib import suppress
from typing import IO


class ScratchError(OSError):
    """The temporary folder is at fault, and not the file that was being read."""


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk may refuse the last buffer too
        file.close()


class Scratch:
    """Grows at its end, and stays in memory up to `room` bytes. It goes when this object does."""

    def __init__(self, room: int) -> None:
        self.file: IO[bytes] = tempfile.SpooledTemporaryFile(max(room, 1))  # noqa: SIM115
        self.size = 0
        weakref.finalize(self, _discard, self.file)

    def append(self, data: bytes | memoryview) -> int:
        """Gives the position at which it starts."""
        try:
            start = self.file.seek(self.size)
            self.size += self.file.write(data)
            self.file.flush()
        except OSError as error:
            raise ScratchError(
                f"cannot write in the temporary folder {tempfile.gettempdir()} ({error.strerror}): "
                "make room there, or name another in TMPDIR"
            ) from error
        return start
