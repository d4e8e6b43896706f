"""From an installed wheel, mypy and Jedi see the real signature of every public function."""

import inspect
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import jedi
import pytest

import cwas_dask as cw

pytestmark = pytest.mark.slow

PUBLIC = {f"cw.{name}": getattr(cw, name) for name in cw.__all__}
PUBLIC |= {f"cw.plot.{name}": getattr(cw.plot, name) for name in cw.plot.__all__}
FUNCTIONS = {name: member for name, member in PUBLIC.items() if inspect.isfunction(member) or member is cw.Design}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder that holds the unpacked wheel and nothing else."""
    built = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", built]
    subprocess.run(build, cwd=Path(__file__).parents[1], check=True, capture_output=True)
    (wheel,) = built.glob("*.whl")
    folder = tmp_path_factory.mktemp("site-packages")
    with zipfile.ZipFile(wheel) as archive:
        assert len(set(archive.namelist())) == len(archive.namelist())
        archive.extractall(folder)
    return folder


def test_the_wheel_imports_its_names_from_the_stub(installed, tmp_path):
    code = "import cwas_dask as cw; print(cw.__file__); print(*cw.__all__)"
    environment = os.environ | {"PYTHONPATH": str(installed)}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True)
    file, names = printed.splitlines()
    assert Path(file).is_relative_to(installed)
    assert names.split() == cw.__all__


def test_jedi_shows_every_signature_and_whole_docstring(installed, tmp_path, monkeypatch):
    monkeypatch.setattr(jedi.settings, "cache_directory", str(tmp_path))
    project = jedi.Project(tmp_path, sys_path=[str(installed), *sys.path], smart_sys_path=False)

    def script(line):
        return jedi.Script(
            f"import cwas_dask as cw\n{line}", project=project, environment=jedi.InterpreterEnvironment()
        )

    assert set(cw.__all__) <= {completion.name for completion in script("cw.").complete()}
    for name, function in FUNCTIONS.items():
        (signature,) = script(f"{name}(").get_signatures()
        seen = [parameter.name for parameter in signature.params]
        real = inspect.signature(function).parameters.values()
        named = [parameter.name for parameter in real if parameter.kind is not parameter.VAR_KEYWORD]
        if len(named) < len(real):  # Jedi follows **options into the function that takes them
            seen = seen[: len(named)]
        assert seen == named, name
        (definition,) = script(name).goto(follow_imports=True)
        assert definition.module_path.is_relative_to(installed), name
        assert definition.docstring(raw=True) == inspect.getdoc(function), name


def test_mypy_sees_every_signature_and_refuses_a_wrong_call(installed, tmp_path):
    lines = ["import cwas_dask as cw", *(f"reveal_type({name})" for name in FUNCTIONS)]
    lines.append("cw.skpcr(cw.open_cohort('a'), cw.Design('b'), inference='exact')")
    lines.append("cw.lskm(cw.open_cohort('a'), cw.Design('b'), components=5)")
    (tmp_path / "user.py").write_text("\n".join(lines))
    # Other libraries are left unread, which takes the check from minutes to seconds.
    settings = ["[mypy]", "follow_imports = skip", "[mypy-cwas_dask.*]", "follow_imports = silent"]
    (tmp_path / "mypy.ini").write_text("\n".join(settings))
    environment = os.environ | {"PYTHONPATH": str(installed)}
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "user.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )

    revealed = re.findall(r'Revealed type is "(.*)"', done.stdout)
    assert len(revealed) == len(FUNCTIONS), done.stdout + done.stderr
    for (name, function), seen in zip(FUNCTIONS.items(), revealed, strict=True):
        assert re.findall(r"(\w+): ", seen) == list(inspect.signature(function).parameters), name
    errors = re.findall(r"error: (.*)", done.stdout)
    assert len(errors) == 2, done.stdout
    assert 'Argument "inference" to "skpcr" has incompatible type' in errors[0]
    assert 'Unexpected keyword argument "components" for "lskm"' in errors[1]
