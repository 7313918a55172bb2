"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(steps: int, shown: bool) -> Iterator[Callable[[str], None]]:
    """Gives a function to call with each step's name as that step begins."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task, begun = bar.add_task("", total=steps), 0

        def begin(name: str) -> None:
            nonlocal begun
            bar.update(task, completed=begun, description=name)
            # A log gets a line at the start of each tenth.
            if not console.is_terminal and 10 * begun // steps != 10 * (begun - 1) // steps:
                console.print(f"[{100 * begun // steps:3}%] {name}", markup=False, highlight=False)
            begun += 1

        yield begin
        bar.update(task, completed=steps, description="done")
