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
from inspect import Parameter, Signature
from itertools import pairwise
from typing import Annotated, Any

import typer

from cwas_dask import catalogue
from cwas_dask.arguments.options import gather, keywords
from cwas_dask.cli import cohort_commands as cohorts
from cwas_dask.cli import demo
from cwas_dask.cli import tool_commands as tools
from cwas_dask.cli.help_pages import GroupedProgram
from cwas_dask.cli.method_commands import method_command
from cwas_dask.cli.words import Command, MethodCommand
from cwas_dask.errors import CwasWarning, InputError, check_limit
from cwas_dask.io.storage.retry import redact
from cwas_dask.spawning import YOUNG_OBJECTS, import_ahead
from cwas_dask.spelling import on_command_line
from cwas_dask.version import __version__

_NUMBER = re.compile(r"[0-9]+\.?[0-9]*(e\+?[0-9]+)?")
_TOWER_OF_POWERS = re.compile(r"(?<![\w.])[2-9]\d*(\s*(\*\*|\^)\s*[2-9]\d*){3}")  # such as 9**9**9**9


def _show_version(asked: bool) -> None:
    if asked:
        print(f"cwas_dask {__version__}")
        raise typer.Exit


def _cwas(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Connectome-wide association studies. Start with `cwas demo`."""


def _spread(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command for Typer, which knows no groups of options.

    A parameter whose type is a dataclass is replaced by that class's fields, and is put together again for the call.
    """

    def spread(**options: Any) -> None:
        gather(command, options)

    required_first = sorted(keywords(command), key=lambda parameter: parameter.default is not Parameter.empty)
    vars(spread)["__signature__"] = Signature(required_first)
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in required_first}
    spread.__name__ = command.__name__
    spread.__doc__ = command.__doc__
    return spread


def _only_listed() -> None:
    """Stands for a method's command in the list of commands."""


def program(wanted: Collection[str]) -> typer.Typer:
    """The commands. Methods that are not `wanted` are only listed, since importing them takes seconds."""
    app = typer.Typer(
        cls=GroupedProgram,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_cwas)
    for command in (demo.demo, cohorts.ingest, cohorts.info, cohorts.qc, tools.plan):
        app.command(cls=Command)(_spread(command))
    for name in catalogue.methods():
        register = app.command(name, cls=MethodCommand, help=catalogue.about(name))
        register(_spread(method_command(name)) if name in wanted else _only_listed)
    for other in (tools.power, tools.parcellate, tools.follow_up, tools.meta, tools.report):
        app.command(cls=Command)(_spread(other))
    return app


def _check_limits(arguments: Sequence[str]) -> None:
    """Refuse a number past its limit before anything slow is imported."""
    words = [part for argument in arguments for part in argument.split("=", 1)]
    for flag, value in pairwise(words):
        if flag.startswith("--") and _NUMBER.fullmatch(value):
            check_limit(flag[2:].replace("-", "_"), int(value[:100]) if value.isdigit() else float(value))
        if flag == "--covariates" and _TOWER_OF_POWERS.search(value):
            raise InputError(f"The covariates {value!r} hold a number that is too large. Give a smaller one.")


class _ToStderr(logging.Handler):
    """Looks up `sys.stderr` for every record, since a progress bar replaces it to keep messages above the bar."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a closed pipe must not end the run
            print(self.format(record), file=sys.stderr, flush=True)


def _collect_less() -> None:
    """Run the garbage collector less often.

    The libraries make a million objects that live to the end. Python would scan them during imports, and again at exit.
    """
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)


@contextmanager
def _messages() -> Iterator[None]:
    """While this lasts, print the package's log, and each warning once, to standard error."""
    logger = logging.getLogger("cwas_dask")
    handler = _ToStderr()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)

    shown = set()

    def show(message: Warning | str, *where_raised: Any) -> None:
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


def _will_start_workers(words: Sequence[str]) -> bool:
    """Whether these words ask for an analysis on a local cluster."""
    given = {word.partition("=")[0] for word in words}
    if "--scheduler" in given or "--help" in given:
        return False
    return "demo" in given or ("--phenotypes" in given and words[0] != "qc")


@on_command_line()
def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 2 on bad input, 1 when the system fails us and 130 on an interrupt."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals that are not Unicode
    words = sys.argv[1:] if arguments is None else arguments
    if arguments is None:  # the process is the command's own, so it may be tuned
        if _will_start_workers(words):
            import_ahead()
        _collect_less()
    command_name = [word for word in words if not word.startswith("-")][:1]
    try:
        _check_limits(words)
        with _messages():
            app = program(command_name)
            app(list(words), prog_name="cwas")
    except InputError as error:
        print(f"Error: {redact(str(error))}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        mend = "Finished work is kept: run the same command again to resume."
        print(f"Error: {redact(str(error))}. {mend}", file=sys.stderr)
        sys.exit(1)
