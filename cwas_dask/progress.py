"""A progress bar with the time remaining, or plain lines where the output is a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 15


def _notebook_bar(label: str, total: int) -> Callable[[int, str], None]:
    """A bar in plain HTML, since rich's needs widgets that many notebooks lack."""
    display = import_module("IPython.display").display

    def drawn(done: int, note: str) -> dict[str, str]:
        page = f'{label} <progress value="{done}" max="{total}"></progress> {done / total:.0%} {note}'
        return {"text/html": page, "text/plain": f"{label}: {done / total:.0%} {note}"}

    handle = display(drawn(0, ""), raw=True, display_id=True)
    return lambda done, note: handle.update(drawn(done, note), raw=True)


@contextmanager
def progress_bar(label: str, total: int, *, show: bool = True, at_once: int = 1) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount of work just finished, of which `at_once` pieces run together."""
    console = Console(stderr=True, markup=False, highlight=False, quiet=not show or not total)
    live = console.is_terminal and not console.quiet
    cell = _notebook_bar(label, total) if console.is_jupyter and not console.quiet else None
    columns = [TextColumn(label), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()]
    bar = Progress(*columns, TextColumn("{task.description}"), console=console, refresh_per_second=2)
    task = bar.add_task("", total=total)
    started, printed, done = time.monotonic(), -float("inf"), 0

    def advance(amount: int) -> None:
        nonlocal printed, done
        done += amount
        now = time.monotonic()
        # When the first piece finishes, those that started with it are nearly done too.
        worked = min(total, max(done, amount * at_once, 1))
        left = timedelta(seconds=round((now - started) * (total - worked) / worked))
        remaining = f"{left} remaining" if done < total else "done"
        bar.update(task, completed=done, description=remaining)
        if cell:
            cell(done, remaining)
        elif not live and (done >= total or now - max(printed, started) > _SECONDS_BETWEEN_LINES):
            printed = now
            console.print(f"{label}: {done / total:.0%}, {remaining}")

    if live:
        with bar:
            yield advance
    else:
        yield advance
