"""The example method of CONTRIBUTING.md, as a module that workers can import."""

from tests.conformance.example import SOURCE

exec(compile(SOURCE, "CONTRIBUTING.md", "exec"))
