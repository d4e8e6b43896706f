"""The help lists every command and option once, by subject."""

import re

import pytest

from cwas_dask.cli.help_pages import commands_by_subject, options_by_subject
from tests.reference import COMMANDS, options_of


def test_every_command_is_under_one_subject(cwas):
    listed = [name for names in commands_by_subject().values() for name in names]
    assert sorted(listed) == sorted(COMMANDS)
    assert re.findall(r"(?m)^  ([a-z-]+)  ", cwas("--help").stdout) == ["--version", "--help", *listed]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_under_one_subject(name, cwas):
    shown = cwas(name, "--help").stdout
    flags = [option.opts[0] for option in options_of(COMMANDS[name])]
    assert sorted(re.findall(r"(?m)^  (--[a-z-]+)", shown)) == sorted([*flags, "--help"])
    headings = re.findall(r"(?m)^(\w.*):$", shown)
    subjects = list(options_by_subject(name, COMMANDS[name].params))
    assert [heading for heading in headings if heading != "Arguments"] == [*subjects, "Help"]


def test_a_method_starts_with_the_options_that_it_needs(cwas):
    flags = re.findall(r"(?m)^  (--[a-z-]+)", cwas("skpcr", "--help").stdout)
    assert flags[:3] == ["--phenotypes", "--test", "--covariates"]
    assert flags.index("--out") < flags.index("--kernel") < flags.index("--tls-key")
