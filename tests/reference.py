"""Writes commands.md and api.md in docs/reference from the options and the docstrings: python -m tests.reference"""

import inspect
import textwrap
from collections import Counter
from pathlib import Path

import typer

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.cli.main import program

DOCS = Path(__file__).parents[1] / "docs/reference"
COMMANDS = typer.main.get_command(program(catalogue.methods())).commands
COMMANDS_HEAD = """# Command reference

<!-- Written by `python -m tests.reference`. -->

These commands and options keep working in later releases. `cwas` exits with 0 on success, 2 on bad input, 1 when the
system fails it and 130 on an interrupt.
"""
API_HEAD = """# API reference

<!-- Written by `python -m tests.reference`. -->

These names, after `import cwas_dask as cw`, are the public interface, and keep working in later releases.
Functions take the [commands' options](commands.md) with underscores, and `help(cw.skpcr)` explains each.
"""


def option_row(option):
    words = f"{option.opts[0]} {'' if option.is_flag else option.metavar or ''}".strip()
    meaning = (option.help or "").replace("[default: ", "Default: ").replace("]", ".").replace("  ", " ")
    if option.default or (option.default == 0 and not option.is_flag):
        meaning += f" Default: {option.default}."
    return "| " + " | ".join(cell.strip().replace("|", "\\|") for cell in (f"`{words}`", meaning)) + " |"


def options_of(command):
    return [each for each in command.params if each.param_type_name == "option"]


def table(rows):
    return ["| Option | Meaning |", "|---|---|", *rows, ""] if rows else []


def commands():
    counts = Counter(option_row(option) for command in COMMANDS.values() for option in options_of(command))
    shared = [row for row, count in counts.items() if count >= 4]
    yield from ["## Shared options", "", *table(shared), "## Commands", ""]
    for name, command in COMMANDS.items():
        usage = [each.metavar for each in command.params if each.param_type_name == "argument"]
        usage += [f"{each.opts[0]} {each.metavar}" for each in options_of(command) if each.required]
        common = [f"`{each.opts[0]}`" for each in options_of(command) if option_row(each) in shared]
        text = f"`cwas {' '.join([name, *usage])}`. {command.help}" + f" Shared: {', '.join(common)}." * bool(common)
        yield from [f"### {name}", "", textwrap.fill(text, 120, break_on_hyphens=False), ""]
        yield from table([row for row in map(option_row, options_of(command)) if row not in shared])


def functions(module, prefix):
    for name in module.__all__:
        member, call = getattr(module, name), ""
        if inspect.isfunction(member) or member is cw.Design:
            parameters = [each.replace(annotation=each.empty) for each in inspect.signature(member).parameters.values()]
            call = str(inspect.Signature(parameters))
        about = inspect.getdoc(member).partition("\n\n")[0].replace("Nothing is computed yet.", "Lazy.")
        yield textwrap.fill(f"- `{prefix}{name}{call}`: {about}", 120, subsequent_indent="  ", break_on_hyphens=False)


def pages():
    api = [API_HEAD, "## Analysis", "", *functions(cw, "cw."), "", "## Plots", "", *functions(cw.plot, "cw.plot."), ""]
    return {DOCS / "commands.md": "\n".join([COMMANDS_HEAD, *commands()]), DOCS / "api.md": "\n".join(api)}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
