"""The entry point: the commands, and how their messages and errors reach the user."""

import atexit
import gc
import io
import logging
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from inspect import Signature
from itertools import pairwise
from typing import Annotated, Any

import typer

from cwas_dask import catalogue
from cwas_dask.arguments.options import gather, keywords
from cwas_dask.cli import cohort_commands as cohorts
from cwas_dask.cli import demo
from cwas_dask.cli import tool_commands as tools
from cwas_dask.cli.method_commands import method_command
from cwas_dask.cli.words import Command, MethodCommand
from cwas_dask.errors import CwasWarning, InputError, check_limit
from cwas_dask.io.storage.retry import redact
from cwas_dask.spawning import YOUNG_OBJECTS, import_ahead
from cwas_dask.spelling import on_command_line
from cwas_dask.version import __version__


def _show_version(asked: bool) -> None:
    if asked:
        print(f"cwas_dask {__version__}")
        raise typer.Exit


def _cwas(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Connectome-wide association studies. Start with `cwas demo`."""


def _spread(command: Callable[..., None]) -> Callable[..., None]:
    """With each parameter whose type is a dataclass spread into that class's options, since Typer has no groups."""

    def spread(**options: Any) -> None:
        gather(command, options)

    flat = sorted(keywords(command), key=lambda each: each.default is not each.empty)  # the required ones first
    vars(spread)["__signature__"] = Signature(flat)
    spread.__annotations__ = {each.name: each.annotation for each in flat}
    spread.__name__, spread.__doc__ = command.__name__, command.__doc__
    return spread


def program(wanted: Collection[str]) -> typer.Typer:
    """The commands. Methods that are not `wanted` are only listed, since importing them takes seconds."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_cwas)
    for command in (demo.demo, cohorts.ingest, cohorts.info, cohorts.qc, tools.plan):
        app.command(cls=Command)(_spread(command))
    for name in catalogue.methods():
        register = app.command(name, cls=MethodCommand, help=catalogue.about(name))
        register(_spread(method_command(name)) if name in wanted else lambda: None)
    for other in (tools.power, tools.parcellate, tools.follow_up, tools.meta, tools.report):
        app.command(cls=Command)(_spread(other))
    return app


def _check_limits(arguments: Sequence[str]) -> None:
    """Refuse a number past its limit before anything slow is imported."""
    for flag, value in pairwise(part for word in arguments for part in word.split("=", 1)):
        if flag.startswith("--") and re.fullmatch(r"[0-9]+\.?[0-9]*(e\+?[0-9]+)?", value):
            check_limit(flag[2:].replace("-", "_"), int(value[:100]) if value.isdigit() else float(value))
        if flag == "--covariates" and re.search(r"(?<![\w.])[2-9]\d*(\s*(\*\*|\^)\s*[2-9]\d*){3}", value):
            raise InputError(f"The covariates {value!r} hold a number that is too large. Give a smaller one.")


class _ToStderr(logging.Handler):
    """To `sys.stderr` as it is at the time, since a progress bar replaces it to keep messages above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a closed pipe must not end the run
            print(self.format(record), file=sys.stderr, flush=True)


def _collect_less() -> None:
    """The libraries' million objects live to the end. Python would walk them during imports, and again at exit."""
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)


@contextmanager
def _messages() -> Iterator[None]:
    logger, handler = logging.getLogger("cwas_dask"), _ToStderr()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)

    shown = set()

    def show(message: Warning | str, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CwasWarning)  # `show` drops the repeats
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        finally:
            logger.removeHandler(handler)


@on_command_line()
def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 2 on bad input, 1 when the system fails us and 130 on an interrupt."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals that are not Unicode
    words = sys.argv[1:] if arguments is None else arguments
    given = {word.partition("=")[0] for word in sys.argv[1:]} if arguments is None else set()
    if given & {"demo", "--phenotypes"} and not given & {"--scheduler", "--help"} and sys.argv[1] != "qc":
        import_ahead()
    if arguments is None:
        _collect_less()
    try:
        _check_limits(words)
        with _messages():
            program([word for word in words if not word.startswith("-")][:1])(list(words), prog_name="cwas")
    except InputError as error:
        print(f"Error: {redact(str(error))}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        mend = "Finished work is kept: run the same command again to resume."
        print(f"Error: {redact(str(error))}. {mend}", file=sys.stderr)
        sys.exit(1)
