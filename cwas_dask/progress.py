"""A progress bar with the time remaining, or plain lines where the output is a log."""

import html
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib import import_module

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 15
_SECONDS_BETWEEN_UPDATES = 0.25  # Jupyter drops the output of a cell that sends too many


def _notebook_line(label: str) -> Callable[[float | None, str], None]:
    """Return a function that draws a bar in a notebook, from the share that is done and a note.

    The bar is plain HTML, since rich's needs widgets that many notebooks lack. With None for the share, the bar moves
    without filling; with an empty note too, it is removed.
    """
    handle = import_module("IPython.display").DisplayHandle()
    show = handle.display

    def draw(share: float | None, note: str) -> None:
        nonlocal show
        if share is None:
            value, text = "", note
        else:
            value, text = f' value="{share:.3f}"', f"{share:.0%} {note}"
        page = {
            "text/html": f"{html.escape(label)} <progress{value}></progress> {text}",
            "text/plain": f"{label}: {text}",
        }
        show(page if text else dict.fromkeys(page, ""), raw=True)
        show = handle.update  # later calls replace the first one's output

    return draw


@contextmanager
def busy(label: str, *, show: bool = True) -> Iterator[None]:
    """In a notebook, a moving bar for work of unknown length. It goes when the work ends."""
    if not (show and Console().is_jupyter):
        yield
        return
    draw = _notebook_line(label)
    draw(None, "…")
    try:
        yield
    finally:
        draw(None, "")


@contextmanager
def progress_bar(label: str, total: int, *, show: bool = True, at_once: int = 1) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the amount of work that has just finished, out of `total`.

    `at_once` is the number of pieces of work that run at the same time, which the time remaining allows for.
    """
    console = Console(stderr=True, markup=False, highlight=False, quiet=not show or not total)
    in_terminal = console.is_terminal and not console.quiet
    draw_in_notebook = _notebook_line(label) if console.is_jupyter and not console.quiet else None
    columns = [TextColumn(label), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()]
    bar = Progress(*columns, TextColumn("{task.description}"), console=console, refresh_per_second=2)
    task = bar.add_task("", total=total)
    started = time.monotonic()
    last_shown = -float("inf")
    done = 0

    def advance(amount: int) -> None:
        nonlocal last_shown, done
        done += amount
        now = time.monotonic()
        # When the first piece finishes, those that started with it are nearly done too.
        worked = min(total, max(done, amount * at_once, 1))
        left = timedelta(seconds=round((now - started) * (total - worked) / worked))
        remaining = f"{left} remaining" if done < total else "done"
        bar.update(task, completed=done, description=remaining)
        if draw_in_notebook:
            if done >= total or now - last_shown > _SECONDS_BETWEEN_UPDATES:
                last_shown = now
                draw_in_notebook(done / total, remaining)
        elif not in_terminal and (done >= total or now - max(last_shown, started) > _SECONDS_BETWEEN_LINES):
            last_shown = now
            console.print(f"{label}: {done / total:.0%}, {remaining}")

    if in_terminal:
        with bar:
            yield advance
    elif draw_in_notebook:
        draw_in_notebook(0, "")
        try:
            yield advance
        except BaseException:
            draw_in_notebook(done / total, "stopped")
            raise
    else:
        yield advance
