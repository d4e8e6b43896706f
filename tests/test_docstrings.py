"""Every public function describes each parameter and what it returns, and has an example that runs."""

import doctest
import inspect
import shutil
from contextlib import chdir

import pytest
from numpydoc.docscrape import NumpyDocString

import cwas_dask as cw

MEMBERS = {name: getattr(cw, name) for name in cw.__all__}
MEMBERS |= {f"plot.{name}": getattr(cw.plot, name) for name in cw.plot.__all__}
PUBLIC = {name: member for name, member in MEMBERS.items() if inspect.isfunction(member) or member is cw.Design}
WITH_EXAMPLES = PUBLIC | {"Cohort": cw.Cohort, "Cohort.series": cw.Cohort.series}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_described_and_no_other(name):
    sections = NumpyDocString(inspect.getdoc(PUBLIC[name]))
    described = [word.strip("* ") for entry in sections["Parameters"] if entry.desc for word in entry.name.split(",")]
    assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters)
    assert sections["Returns"] or PUBLIC[name] is cw.Design
    assert "%(" not in PUBLIC[name].__doc__


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name, manual_files, tmp_path):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(WITH_EXAMPLES[name]), {}, name, None, None)
    shutil.copytree(manual_files, tmp_path, dirs_exist_ok=True)
    report = []
    with chdir(tmp_path):
        outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert outcome.attempted, "It has no example."
    assert not outcome.failed, "".join(report)
