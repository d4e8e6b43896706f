"""Writes commands.md and api.md in docs/reference from the options and the docstrings: python -m tests.reference"""

import inspect
import re
import textwrap
from collections import Counter, defaultdict
from pathlib import Path

import typer
from numpydoc.docscrape import NumpyDocString

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.cli.help_pages import OWN_OPTIONS, commands_by_subject, options_by_subject
from cwas_dask.cli.main import program

DOCS = Path(__file__).parents[1] / "docs/reference"
COMMANDS = typer.main.get_command(program(catalogue.methods())).commands
COMMANDS_HEAD = """# Command reference

<!-- Written by `python -m tests.reference`. -->

These commands and options keep working in later releases. `cwas` exits with 0 on success, 2 on bad input, 1 when the
system fails it and 130 on an interrupt.

Each command lists its options by subject, as its `--help` does. Those that are only named beside a subject are
described under [shared options](#shared-options).
"""
API_HEAD = """# API reference

<!-- Written by `python -m tests.reference`. -->

These names, after `import cwas_dask as cw`, are the public interface, and keep working in later releases.
`help(cw.skpcr)` shows the same text. Most keywords are the [commands' options](commands.md) with underscores.
"""
SHARED_FROM = 4  # an option that reads the same in this many commands is described once


def wrapped(text, **options):
    return textwrap.fill(text, 120, break_on_hyphens=False, break_long_words=False, **options)


def contents(subjects):
    """A list of links to the headings under each subject."""
    for subject, headings in subjects.items():
        links = [f"[`{heading}`](#{heading.lower().replace('.', '')})" for heading in headings]
        yield wrapped(f"- {subject}: {', '.join(links)}", subsequent_indent="  ")
    yield ""


def option_row(option):
    usage = option.opts[0]
    if option.metavar and not option.is_flag:
        usage += f" {option.metavar}"
    meaning = (option.help or "").replace("[default: ", "Default: ").replace("]", ".").replace("  ", " ")
    if option.default or (option.default == 0 and not option.is_flag):
        meaning += f" Default: {option.default}."
    return "| " + " | ".join(cell.strip().replace("|", "\\|") for cell in (f"`{usage}`", meaning)) + " |"


def options_of(command):
    return [parameter for parameter in command.params if parameter.param_type_name == "option"]


def table(rows):
    return ["| Option | Meaning |", "|---|---|", *rows, ""]


def command_section(name, shared_rows):
    command = COMMANDS[name]
    usage = [name]
    usage += [parameter.metavar for parameter in command.params if parameter.param_type_name == "argument"]
    usage += [f"{option.opts[0]} {option.metavar}" for option in options_of(command) if option.required]
    rows = []
    for subject, options in options_by_subject(name, command.params).items():
        shared = [f"`{option.opts[0]}`" for option in options if option_row(option) in shared_rows]
        rows.append(f"| **{subject}** | {', '.join(shared)} |")
        rows += [row for row in map(option_row, options) if row not in shared_rows]
    return [f"### {name}", "", wrapped(f"`cwas {' '.join(usage)}`. {command.help}"), "", *table(rows)]


def commands():
    counts = Counter(option_row(option) for command in COMMANDS.values() for option in options_of(command))
    shared = {}
    for command in COMMANDS.values():
        for subject, options in options_by_subject("", command.params).items():
            if subject != OWN_OPTIONS:  # those stay beside their command
                shared |= {
                    option_row(option): option for option in options if counts[option_row(option)] >= SHARED_FROM
                }

    yield from contents(commands_by_subject())
    for subject, names in commands_by_subject().items():
        yield from [f"## {subject}", ""]
        for name in names:
            yield from command_section(name, shared)

    rows_of_flag = defaultdict(list)  # a flag may have several meanings
    for row, option in shared.items():
        rows_of_flag[option.opts[0]].append(row)
    yield from ["## Shared options", ""]
    for subject, options in options_by_subject("", shared.values()).items():
        yield from [f"### {subject}", ""]
        yield from table([row for option in options for row in rows_of_flag[option.opts[0]]])


def markdown(lines):
    """Docstring text as Markdown. Code keeps one pair of backticks, and the rest is not to be read as markup."""
    pieces = re.split(r"(``.+?``|`[^`]+`)", "\n".join(lines), flags=re.DOTALL)
    for position, piece in enumerate(pieces):
        if position % 2:
            pieces[position] = f"`{piece.strip('`')}`"
        else:
            pieces[position] = re.sub(r"([*<\[])", r"\\\1", piece)
    return "".join(pieces).strip()


def entries(parameters):
    """A list item for each numpydoc entry."""
    for parameter in parameters:
        kind = markdown([parameter.type])
        if not parameter.name:
            head = kind
        elif kind:
            head = f"**`{parameter.name}`** ({kind})"
        else:
            head = f"**`{parameter.name}`**"
        first, *others = markdown(parameter.desc).split("\n\n")
        yield wrapped(f"- {head}: {first}", subsequent_indent="  ")
        for paragraph in others:
            yield from ["", textwrap.indent(paragraph, "  ")]


def call_of(name, function):
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def methods_of(cls):
    """A list item for each public method that a class defines."""
    for name, method in vars(cls).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            about = markdown(NumpyDocString(inspect.getdoc(method))["Summary"])
            yield wrapped(f"- **`{call_of(name, method)}`**: {about}", subsequent_indent="  ")


def member_section(name, member):
    sections = NumpyDocString(inspect.getdoc(member))
    blocks = [f"### {name}"]
    if inspect.isfunction(member) or member is cw.Design:
        blocks.append(f"```py\n{wrapped(call_of(name, member), subsequent_indent='    ')}\n```")
    blocks += [markdown(sections["Summary"]), markdown(sections["Extended Summary"])]
    for heading in ("Parameters", "Attributes", "Returns", "Raises"):
        if sections[heading]:
            blocks += [f"**{heading}**", "\n".join(entries(sections[heading]))]
    if member is cw.Cohort:
        blocks += ["**Methods**", "\n".join(methods_of(member))]
    for heading in ("Notes", "References"):
        if sections[heading]:
            blocks += [f"**{heading}**", markdown(re.sub(r"^\.\. \[\w+\] ", "\n", line) for line in sections[heading])]
    if sections["Examples"]:
        blocks += ["**Example**", "\n".join(["```pycon", *sections["Examples"], "```"])]
    return [f"{block}\n" for block in blocks if block]


def names_by_subject():
    subjects = {
        "Data and design": ["ingest", "open_cohort", "Cohort", "Design", "qc", "parcellate", "simulate_cohort"],
        "Methods": [name.replace("-", "_") for name in catalogue.methods()],
        "Correcting and saving": ["correct", "save", "save_all", "write_report"],
        "Reading results": ["summary", "clusters", "links", "fc_clusters", "follow_up"],
        "Several sites": ["meta", "dice", "split_half"],
        "Arrays": ["connectivity", "components"],
        "Planning": ["plan", "power"],
        "Errors and warnings": ["InputError", "CwasWarning"],
    }
    unlisted = set(cw.__all__).difference(["plot"], *subjects.values())
    assert not unlisted, f"Give {unlisted} a subject in tests/reference.py."
    public = {subject: {f"cw.{name}": getattr(cw, name) for name in names} for subject, names in subjects.items()}
    return public | {"Plots": {f"cw.plot.{name}": getattr(cw.plot, name) for name in cw.plot.__all__}}


def api():
    subjects = names_by_subject()
    yield from contents(subjects)
    for subject, public in subjects.items():
        yield f"## {subject}\n"
        if subject == "Plots":
            yield markdown([inspect.getdoc(cw.plot)]) + "\n"
        for name, member in public.items():
            yield from member_section(name, member)


def pages():
    return {
        DOCS / "commands.md": "\n".join([COMMANDS_HEAD, *commands()]),
        DOCS / "api.md": "\n".join([API_HEAD, *api()]),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
