"""The public interface as plain data, found without naming an internal module."""

import inspect
import runpy
import sys
from contextlib import redirect_stdout, suppress
from unittest import mock

import typer

import cwas_dask as cw


def _parameters(function):
    return {
        each.name: {
            "kind": each.kind.name,
            "position": position if each.kind <= each.POSITIONAL_OR_KEYWORD else None,
            "required": each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD),
            "default": None if each.default is each.empty else repr(each.default),
        }
        for position, each in enumerate(inspect.signature(function).parameters.values())
    }


def _entries(name, value):
    if inspect.ismodule(value):
        yield name, {"kind": "module"}
        for member in value.__all__:
            yield from _entries(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        bases = [base.__name__ for base in value.__mro__ if base.__module__ == "builtins"]
        yield name, {"kind": "class", "bases": bases}
        if not issubclass(value, BaseException):
            yield from _entries(f"{name}.__init__", value.__init__)
            for member in dir(value):
                if not member.startswith("_") or member == "_repr_html_":
                    yield from _entries(f"{name}.{member}", getattr(value, member))
    elif callable(value):
        yield name, {"kind": "function", "parameters": _parameters(value)}
    else:
        yield name, {"kind": "attribute"}


def python():
    return dict(_entries("cw", cw))


def attributes(instance):
    return [name for name in dir(instance) if not name.startswith("_")]


def _program(*words):
    """The command that `python -m cwas_dask` hands to Typer."""
    with (
        mock.patch("typer.main.get_command", wraps=typer.main.get_command) as built,
        mock.patch.object(sys, "argv", ["cwas", *words, "--help"]),
        redirect_stdout(None),
        suppress(SystemExit),
    ):
        runpy.run_module("cwas_dask", run_name="__main__")
    return typer.main.get_command(built.call_args.args[0])


def _options(command):
    found, arguments = {}, [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        names = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts + each.secondary_opts
        described = {
            "kind": "flag" if getattr(each, "is_flag", False) else each.param_type_name,
            "values": each.nargs,
            "repeatable": each.multiple,
            "required": each.required,
            "default": None if each.required else repr(each.default),
        }
        found |= dict.fromkeys(names, described)
    return found


def commands():
    program = _program()
    named = {"cwas": program} | {f"cwas {name}": _program(name).commands[name] for name in program.commands}
    return {name: {"kind": "command", "parameters": _options(command)} for name, command in named.items()}


def breaks(released, current):
    """What a program written against `released` would miss in `current`."""
    for name, old in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        new = current[name]
        if new["kind"] != old["kind"]:
            yield f"{name} was a {old['kind']}, and is a {new['kind']}"
            continue
        yield from (f"{name} is no longer a {base}" for base in old.get("bases", ()) if base not in new["bases"])
        before, now = old.get("parameters", {}), new.get("parameters", {})
        for parameter, was in before.items():
            if parameter not in now:
                yield f"{name}: {parameter} is gone"
                continue
            free = ("required", "default") if was["required"] else ()  # it may gain a default
            if was.get("repeatable") is False:  # and it may come to be given several times
                free += ("repeatable",)
                if now[parameter]["repeatable"] and (was["default"], now[parameter]["default"]) == ("''", "None"):
                    free += ("default",)  # both say that it was not given
            for field in was.keys() - free:
                if now[parameter][field] != was[field]:
                    yield f"{name}: the {field} of {parameter} was {was[field]}, and is {now[parameter][field]}"
        yield from (f"{name}: {each} is new and required" for each in now.keys() - before if now[each]["required"])
