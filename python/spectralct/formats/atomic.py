"""Results are written beside their place, and moved into it only once they are whole."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spectralct._errors import InputError


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and a request to terminate until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread gets signals
        return
    caught: list[int] = []
    numbers = [x for x in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(x) is not None]
    previous = {x: signal.signal(x, lambda number, _: caught.append(number)) for x in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def _publish(staging: Path, folder: Path) -> None:
    """Move in the files, and whole folders one level down, such as dicom/shu."""
    entries = [x for top in staging.iterdir() for x in (top.iterdir() if top.is_dir() else [top])]
    moves = [(entry, folder / entry.relative_to(staging)) for entry in sorted(entries)]
    for source, target in moves:
        if target.exists() and target.is_dir() != source.is_dir():
            raise InputError(f"{target} is in the way of a result")
    for path in staging.rglob("*"):
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())  # a full disk may only show here
    with _uninterrupted():
        for _, target in moves:
            target.parent.mkdir(exist_ok=True)
        for source, target in moves:
            if target.is_dir():
                target.rename(source.with_name(source.name + "~replaced"))
            source.replace(target)


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """A folder to write in, whose content moves into `folder` if the block succeeds."""
    folder = Path(folder)
    created: list[Path] = []
    try:
        try:
            created = [x for x in (folder, *folder.parents) if not x.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot write in {folder}: {reason}") from error
        try:
            yield staging
            _publish(staging, folder)
        finally:
            with _uninterrupted():
                shutil.rmtree(staging, ignore_errors=True)
    except BaseException:
        for path in created:
            with suppress(OSError):
                path.rmdir()
        raise
