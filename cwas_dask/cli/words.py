"""What Typer's parser cannot do by itself: options that take one file or two, and options that are given twice."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from cwas_dask.cli.help_pages import GroupedCommand
from cwas_dask.errors import InputError, warn

OVERRIDDEN = "cwas_dask.overridden"  # in a context's `meta`: a warning for each option that was given twice
_HEMISPHERE_FORMATS = (".gii", ".mgz", ".mgh")


@dataclass
class _GivenOption:
    """An option as it was typed."""

    parameter: Any
    flag: str
    values: list[str] = field(default_factory=list)
    next_word: int | None = None  # the position of a word that follows the values, if it is no option


def _scan(words: Sequence[str], parameters: Sequence[Any]) -> tuple[list[_GivenOption], int]:
    """The options that take values, and the number of words that belong to no option."""
    by_flag = {
        flag: parameter
        for parameter in parameters
        if parameter.param_type_name == "option" and not parameter.is_flag
        for flag in parameter.opts
    }
    options: list[_GivenOption] = []
    loose_words = 0
    position = 0
    while position < len(words):
        word = words[position]
        position += 1
        if word == "--":
            return options, loose_words + len(words) - position
        flag, equals, attached = word.partition("=")
        if flag in by_flag:
            option = _GivenOption(by_flag[flag], flag, [attached] if equals else [])
            end = position + option.parameter.nargs - len(option.values)
            option.values += words[position:end]
            position = end
            if position < len(words) and not words[position].startswith("-"):
                option.next_word = position
            options.append(option)
        elif not word.startswith("-"):
            loose_words += 1
    return options, loose_words


def takes_a_pair(parameter: Any) -> bool:
    """Whether an option takes one file, or a left and a right one."""
    return (parameter.metavar or "").endswith("[RIGHT]") or "--communities" in parameter.opts


def _may_be_a_pair(first: str, second: str) -> bool:
    """The two hemispheres' files are of one format. A NIfTI or CIFTI file holds both."""
    first_suffix, second_suffix = (os.path.splitext(name.lower())[1] for name in (first, second))
    return first_suffix == second_suffix and first_suffix not in (".nii", ".gz")


def _must_be_a_pair(first: str, second: str) -> bool:
    """Whether `second` can only be a hemisphere's file, and no store, folder, table or glob."""
    if any(character in second for character in "*?["):
        return False
    freesurfer_sides = {os.path.basename(name)[:3] for name in (first, second)}
    return second.lower().endswith(_HEMISPHERE_FORMATS) or freesurfer_sides == {"lh.", "rh."}


def repeat_paired(words: Sequence[str], parameters: Sequence[Any]) -> list[str]:
    """Rewrite `--mesh LEFT RIGHT` as `--mesh LEFT --mesh RIGHT`, since an option has a fixed number of values.

    Unless its name settles it, a word is taken as RIGHT only if the command's arguments can spare it.
    """
    options, loose_words = _scan(words, parameters)
    # Both map the position of a second file to its option's flag.
    pairs = {}
    doubtful = {}
    for option in options:
        if option.next_word is not None and takes_a_pair(option.parameter):
            first, second = option.values[0], words[option.next_word]
            if not _may_be_a_pair(first, second):
                continue
            if _must_be_a_pair(first, second):
                pairs[option.next_word] = option.flag
            else:
                doubtful[option.next_word] = option.flag
    arguments = sum(parameter.param_type_name == "argument" for parameter in parameters)
    spare_words = loose_words - len(pairs) - arguments
    if spare_words >= len(doubtful):
        pairs |= doubtful
    elif spare_words > 0:
        raise InputError(
            f"It is not clear which of {' and '.join(doubtful.values())} has a second file. Repeat the option before "
            "each of its files."
        )
    rewritten = []
    for position, word in enumerate(words):
        if position in pairs:
            rewritten.append(pairs[position])
        rewritten.append(word)
    return rewritten


def overridden(words: Sequence[str], parameters: Sequence[Any]) -> list[str]:
    """A warning for each option that takes one value and was given different ones. The parser keeps the last."""
    values: dict[str, set[tuple[str, ...]]] = {}
    for option in _scan(words, parameters)[0]:
        if not option.parameter.multiple:
            values.setdefault(option.flag, set()).add(tuple(option.values))
    return [
        f"{flag} was given more than once, and only the last is used. Give it once."
        for flag, different in values.items()
        if len(different) > 1
    ]


class MethodCommand(GroupedCommand):
    """A method's command. It leaves the parser's warnings in the context, to be kept in the result's provenance."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[OVERRIDDEN] = overridden(args, self.params)
        return super().parse_args(ctx, repeat_paired(args, self.params))


class Command(MethodCommand):
    """Any other command, which gives the warnings before it starts."""

    def invoke(self, ctx: Any) -> Any:
        for message in ctx.meta[OVERRIDDEN]:
            warn(message)
        return super().invoke(ctx)
