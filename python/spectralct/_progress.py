"""A progress bar on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

QUIET_SECONDS = 3  # of a log, before it is told how a long step is going


class Begin(Protocol):
    def __call__(self, name: str, /, is_step: bool = True) -> None:
        """Call it as each step begins, and with news from within a long one."""


def say(text: str, shown: bool) -> None:
    if shown:
        print(text, file=sys.stderr)


@contextmanager
def progress_bar(steps: int, shown: bool) -> Iterator[Begin]:
    if not shown:
        yield lambda _, is_step=True: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task, done, logged = bar.add_task("", total=steps), -1, 0.0

        def begin(name: str, is_step: bool = True) -> None:
            nonlocal done, logged
            done += is_step
            bar.update(task, completed=done, description=name)
            # A log gets a line at the start of each tenth.
            is_due = 10 * done // steps != 10 * (done - 1) // steps
            if not is_step:
                is_due = time.monotonic() > logged + QUIET_SECONDS
            if is_due and not console.is_terminal:
                console.print(f"[{100 * done // steps:3}%] {name}", markup=False, highlight=False)
                logged = time.monotonic() * (not is_step or done > 0)

        yield begin
        bar.update(task, completed=steps, description="done")
