"""Atomic output: results are written to a staging folder, and moved into place when complete."""

import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from spectralct._errors import InputError

LOCK_TIMEOUT = 2  # seconds to wait for the output folder's lock, which others hold only briefly
LOCK_POLL_INTERVAL = 0.01  # seconds


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Defer Ctrl-C and termination requests until the block has ended."""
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
    """Move the staged results into `folder`. Subfolders such as dicom/shu are replaced whole."""
    entries = [x for top in staging.iterdir() for x in (top.iterdir() if top.is_dir() else [top])]
    moves = [(entry, folder / entry.relative_to(staging)) for entry in sorted(entries)]
    for source, target in moves:
        if target.exists() and target.is_dir() != source.is_dir():
            raise InputError(
                f"{target} is in the way of a result, because a file cannot replace a folder or "
                "the reverse: move it, or choose another output folder"
            )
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


def _try_lock(folder: Path, locks: ExitStack, timeout: float = 0) -> bool:
    """Lock a folder, and return whether that worked. The lock is freed if the process dies."""
    if sys.platform == "win32":
        return False
    import fcntl

    end = time.monotonic() + timeout
    with suppress(OSError):  # some network file systems have no locks
        handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        locks.callback(os.close, handle)
        while True:
            with suppress(BlockingIOError):
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            if time.monotonic() >= end:
                break
            time.sleep(LOCK_POLL_INTERVAL)
    return False


def _new_staging(folder: Path, locks: ExitStack) -> Path:
    """Create and lock a staging folder, and delete the unlocked ones that dead runs left."""
    with ExitStack() as temporary_locks:
        # Locking the parent keeps us from deleting a folder that is created but not yet locked.
        if _try_lock(folder, temporary_locks, timeout=LOCK_TIMEOUT):
            for other in folder.glob(".partial-*"):
                if not other.is_symlink() and _try_lock(other, temporary_locks):
                    shutil.rmtree(other, ignore_errors=True)
        staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        _try_lock(staging, locks)
    return staging


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a staging folder, whose contents move into `folder` if the block succeeds."""
    folder = Path(folder)
    created: list[Path] = []
    locks = ExitStack()
    try:
        try:
            created = [x for x in (folder, *folder.parents) if not x.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            staging = _new_staging(folder, locks)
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
    finally:
        locks.close()


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    """Yield a folder that is deleted afterwards, in an output folder or the temporary folder."""
    with ExitStack() as locks:
        folder = _new_staging(parent, locks) if parent else Path(tempfile.mkdtemp())
        try:
            yield folder
        finally:
            with _uninterrupted():
                shutil.rmtree(folder, ignore_errors=True)


def keep_replaced(staging: Path, target: Path) -> str | None:
    """Stage a copy of a file that a different staged file will replace, and say so in a note."""
    if not target.is_file() or target.read_bytes() == (staging / target.name).read_bytes():
        return None
    (staging / f"{target.name}.old").write_bytes(target.read_bytes())
    return f"the earlier {target.name} is kept as {target.name}.old"
