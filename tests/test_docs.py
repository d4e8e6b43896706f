"""The manual: its snippets run, its links lead somewhere, and its reference is current."""

import inspect
import re
import shlex
import shutil
from collections import defaultdict
from contextlib import ExitStack, chdir
from pathlib import Path

import distributed
import fsspec
import pytest

import cwas_dask as cw
from tests import reference

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *ROOT.glob("docs/*.md"), *sorted(ROOT.glob("docs/[!_]*/*.md"))]
_SNIPPET = re.compile(r"(<!-- not run.*? -->\n)?```(sh|python)\n((?s:.*?))```")


def snippets(page):
    return [(language, code) for skipped, language, code in _SNIPPET.findall(page.read_text("utf-8")) if not skipped]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cwas_dask.CwasWarning")
@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=lambda page: page.stem)
def test_snippets_run(page, manual_files, cwas, tmp_path):
    own = [
        re.findall(r"(?:--out|ingest scans.csv) (\S+)", code) for language, code in snippets(page) if language == "sh"
    ]
    made = {name for names in own for name in names}
    shutil.copytree(manual_files, tmp_path, ignore=lambda _, names: made.intersection(names), dirs_exist_ok=True)
    with chdir(tmp_path), ExitStack() as stack:
        for language, code in snippets(page):
            if language == "python":
                exec(code, {})
                continue
            if "ADDRESS" in code:  # a bucket in memory, and a cluster that shares it; test_cluster.py has the real ones
                bucket = f"memory://{tmp_path.name}"
                stack.callback(fsspec.filesystem("memory").rm, bucket, recursive=True)
                fsspec.filesystem("memory").put(f"{manual_files}/", bucket, recursive=True)
                fsspec.filesystem("memory").rm(f"{bucket}/cohort.zarr", recursive=True)
                local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
                cluster = stack.enter_context(distributed.LocalCluster(processes=False, **local))
                code = code.replace("s3://BUCKET", bucket).replace("ADDRESS", cluster.scheduler_address)
            for line in code.replace("\\\n", "").splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "cwas", f"Mark this as not run, with the reason: {line}"
                done = cwas(*words)
                assert done.returncode == 0, f"{line}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], file


def test_the_reference_is_current():
    for path, text in reference.pages().items():
        assert path.read_text("utf-8") == text, "Run python -m tests.reference"


def test_an_option_has_one_default_in_every_function_and_command():
    defaults = defaultdict(set)
    optional = {("bwas", "permutations"), ("nbs", "cdt")}  # random fields need no draws; NBS has cluster_p instead
    # cw.meta adds these only when it is asked, and its command always asks.
    optional |= {("meta", key) for key in ("primary", "splits", "dice_threshold", "dice_variable")}
    for name in filter(lambda name: inspect.isfunction(getattr(cw, name)), cw.__all__):
        own = {key: each.default for key, each in inspect.signature(getattr(cw, name)).parameters.items()}
        for key, default in own.items():
            if default is not inspect.Parameter.empty and (name, key) not in optional:
                defaults[key].add(default)
        if command := reference.COMMANDS.get(name.replace("_", "-")):
            for option in reference.options_of(command):
                if name == "meta" and (name, option.name) in optional:
                    continue
                assert option.default is None or own.get(option.name, option.default) == option.default, option.name
    varying = {key for key, values in defaults.items() if len(values) > 1}
    assert varying == {"method", "subjects", "frames", "effect"}  # a simulation's sizes, and meta's own methods
