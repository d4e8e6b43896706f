"""A method's function, its declaration and its command take the same options; a command saves what Python returns."""

import inspect
import json
import re
from typing import Literal, get_args, get_origin

import pytest
import xarray as xr

import cwas_dask as cw
from cwas_dask import catalogue
from cwas_dask.arguments.options import Switch, keywords
from tests import reference

METHODS = catalogue.methods()


def function_of(name):
    return getattr(cw, name.replace("-", "_"))


def options_of(function):
    parameters = inspect.signature(function).parameters
    return {name: parameter for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY}


def choices_of(annotation):
    """The strings of a `Literal`, which may be optional."""
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    return [choice for part in get_args(annotation) for choice in choices_of(part)]


@pytest.mark.parametrize("name", METHODS)
def test_a_function_has_the_options_and_defaults_of_its_declaration(name):
    declaration = catalogue.declaration(name)
    declared = {option.name: option.default for option in keywords(declaration)}
    assert {keyword: option.default for keyword, option in options_of(function_of(name)).items()} == declared
    design = inspect.signature(function_of(name)).parameters["design"]
    assert (design.default is design.empty) == declaration.needs_design


@pytest.mark.parametrize("name", METHODS)
def test_a_function_passes_on_every_option_to_its_own_method(name, monkeypatch):
    function = function_of(name)
    monkeypatch.setitem(function.__globals__, "lazy_result", lambda method, **given: (method, given))
    given = {keyword: object() for keyword in inspect.signature(function).parameters}
    assert function(**given) == (name, given)


@pytest.mark.parametrize("name", METHODS)
def test_every_keyword_has_a_flag_with_its_default_and_choices(name):
    flags = {flag.name: flag for flag in reference.options_of(reference.COMMANDS[name])}
    declared = {option.name: option.annotation.__metadata__ for option in keywords(catalogue.declaration(name))}
    for keyword, option in options_of(function_of(name)).items():
        if keyword not in flags:
            (switch,) = declared[keyword]
            assert isinstance(switch, Switch)
            assert (option.default, flags[switch.name].default) == (True, False)
            continue
        flag = flags[keyword]
        assert flag.required == (option.default is option.empty), keyword
        assert flag.default in (None, option.default), keyword
        listed = flag.metavar.split("|") if re.fullmatch(r"[a-z|-]+", flag.metavar) else []
        assert choices_of(option.annotation) == listed, keyword


@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
@pytest.mark.parametrize("name", METHODS)
def test_the_choices_are_those_that_the_method_accepts_and_describes(name, study, regions):
    function = function_of(name)
    data = regions if catalogue.METHODS[name].family == "regionwise" else study
    required = {"communities": regions.communities} if "communities" in options_of(function) else {}
    for keyword, option in options_of(function).items():
        choices = choices_of(option.annotation)
        if choices:
            with pytest.raises(cw.InputError, match=r"Choose from: ") as refusal:
                function(data.cohort, data.design, **required, **{keyword: "???"})
            accepted = str(refusal.value).partition("Choose from: ")[2].rstrip(".").split(", ")
            assert sorted(accepted) == sorted(choices), keyword
            assert f"{keyword} : {{{json.dumps(choices)[1:-1]}}}" in function.__doc__


def assert_same_result(folder, returned):
    saved = xr.open_zarr(folder / "command/result.zarr")
    assert saved.attrs["key"] == cw.save(returned, folder / "python", report=False, progress=False).attrs["key"]
    assert set(saved.data_vars) == set(returned.data_vars)
    for name in returned.data_vars:
        xr.testing.assert_equal(saved[name].variable, returned[name].variable)


@pytest.mark.slow
def test_one_call_returns_what_the_meta_command_saves(manual_files, cwas, tmp_path):
    sites = [manual_files / "site-a", manual_files / "site-b"]
    mask = str(manual_files / "mask.nii.gz")
    done = cwas("meta", *sites, "--splits", 5, "--dice-mask", mask, "--no-report", "--out", tmp_path / "command")
    assert done.returncode == 0, done.stderr
    returned = cw.meta(sites, primary="fdr", splits=5, dice_mask=[mask])
    assert {"p_fdr", "dice", "split_half"} <= set(returned)
    assert_same_result(tmp_path, returned)


@pytest.mark.slow
def test_meta_adds_only_what_is_asked_for_and_keys_it(manual_files):
    sites = [manual_files / "site-a", manual_files / "site-b"]
    plain = cw.meta(sites)
    halved = cw.meta(sites, splits=3)
    overlapping = cw.meta(sites, dice_threshold=0.05)
    assert set(plain) == {"statistic", "p"}
    assert set(halved) - set(plain) == {"split_half"}
    assert set(overlapping) - set(plain) == {"dice"}
    assert (overlapping.dice.values == cw.dice(sites, threshold=0.05).values).all()
    assert len({result.attrs["key"] for result in (plain, halved, overlapping)}) == 3
    assert {"p_fdr", "dice"} <= set(cw.correct(overlapping))
    with pytest.warns(cw.CwasWarning, match="--random-state is not used"):
        cw.meta(sites, random_state=1)


@pytest.mark.slow
def test_one_call_returns_what_the_follow_up_command_saves(manual_files, cwas, tmp_path):
    store, table, results = (manual_files / name for name in ("cohort.zarr", "participants.tsv", "results"))
    question = ["--phenotypes", table, "--test", "diagnosis"]
    done = cwas("follow-up", store, *question, "--result", results, "--no-report", "--out", tmp_path / "command")
    assert done.returncode == 0, done.stderr
    seed = xr.open_zarr(results / "result.zarr").cluster == 1
    returned = cw.follow_up(cw.open_cohort(store), cw.Design(table, test="diagnosis"), seed)
    assert_same_result(tmp_path, returned)
