"""Options that several commands share."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Annotated, Any

from typer import Argument, Option

import cwas_dask as cw
from cwas_dask.errors import InputError
from cwas_dask.io.storage.retry import redact

Store = Annotated[str, Argument(metavar="STORE", help="The cohort store, from `cwas ingest`.")]
Out = Annotated[str, Option(metavar="DIR", help="The folder for the results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already there.")]


Workers = Annotated[int | None, Option(metavar="N", help="Local workers.  [default: one per core]")]
Memory = Annotated[str | None, Option(metavar="SIZE", help="Memory per worker, such as 4GB.")]
RandomState = Annotated[int, Option(metavar="N", help="The seed of every random draw.")]


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """The Dask scheduler to run on, if not a local one."""

    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None
    tls_ca_file: Annotated[str | None, Option(metavar="FILE", help="For a tls:// scheduler: the CA.")] = None
    tls_cert: Annotated[str | None, Option(metavar="FILE", help="This client's certificate.")] = None
    tls_key: Annotated[str | None, Option(metavar="FILE", help="This client's private key.")] = None

    def connected(self, workers: int | None = None) -> AbstractContextManager[Any]:
        """A context in which that scheduler's client is the active one. Without a scheduler, it does nothing."""
        given = {"tls_ca_file": self.tls_ca_file, "tls_client_cert": self.tls_cert, "tls_client_key": self.tls_key}
        tls = {name: file for name, file in given.items() if file}
        if tls and not (self.scheduler or "").startswith("tls://"):
            raise InputError("The TLS files would go unused. Give --scheduler an address that starts with tls://.")
        for file in tls.values():
            if not os.path.isfile(file):
                raise InputError(f"{file}: no such file. Check the path.")
        if self.scheduler is None:
            return nullcontext()
        if workers is not None:
            raise InputError("--workers sizes a local cluster, and --scheduler names another. Give one of them.")
        from cwas_dask.engine.client import connect

        return connect(self.scheduler, tls)


@dataclass(frozen=True, kw_only=True)
class SaveOptions:
    """Where and how a result is saved."""

    out: Out
    overwrite: Overwrite = False
    no_report: Annotated[bool, Option("--no-report", help="Write no report.html.")] = False

    def save(self, results: Mapping[Any, Any], **options: Any) -> None:
        """Save each result to the folder that is its key, and print its findings."""
        saved = cw.save_all(results, overwrite=self.overwrite, report=not self.no_report, **options)
        for folder, result in zip(results, saved, strict=True):
            print(f"{cw.summary(result)}\nResults are in {redact(folder)}")


@dataclass(frozen=True, kw_only=True)
class OutputOptions(ClusterOptions, SaveOptions):
    """Where a run is computed and saved."""


LOCAL = ClusterOptions()


@dataclass(frozen=True)
class DesignOptions:
    """The flags for the arguments of `cw.Design`."""

    phenotypes: Annotated[
        list[str],
        Option(metavar="TABLE", help="A table with a row per subject or visit, or a BIDS folder; repeatable."),
    ]
    test: Annotated[list[str], Option(metavar="COLUMN", help='A column, "a:b" or "a: x vs y"; repeat it for several.')]
    joint: Annotated[bool, Option("--joint", help="Test the columns together, as one phenotype.")] = False
    covariates: Annotated[str | None, Option(metavar="FORMULA", help='Such as "age + C(site)".')] = None
    where: Annotated[str | None, Option(metavar="CONDITION", help="Such as \"age < 18 and site != 'NYU'\".")] = None
    strata: Annotated[str | None, Option(metavar="COLUMN", help="Permute within its levels.")] = None
    family: Annotated[str | None, Option(metavar="COLUMN", help="Keep relatives together.")] = None
    zygosity: Annotated[str | None, Option(metavar="COLUMN", help="MZ, DZ or NotTwin, with --family.")] = None
    blocks: Annotated[str | None, Option(metavar="FILE", help="PALM exchangeability blocks.")] = None
    id_column: Annotated[str | None, Option(metavar="NAME", help="The column of subject ids.")] = None
    session_column: Annotated[str | None, Option(metavar="NAME", help="The column of visit labels.")] = None
    missing: Annotated[
        list[str] | None, Option(metavar="[COLUMN:]CODES", help="Codes for missing values, such as 777,999.")
    ] = None
    real: Annotated[
        list[str] | None, Option(metavar="[COLUMN:]VALUES", help="Real values that look like such codes.")
    ] = None

    def design(self) -> "cw.Design":
        options = dict(vars(self))
        return cw.Design(options.pop("phenotypes"), **options)


@dataclass(frozen=True)
class OptionalDesign(DesignOptions):
    """The same flags, for a command that can run without a phenotype table."""

    phenotypes: Annotated[
        list[str] | None, Option(metavar="TABLE", help="A row per subject; repeatable, and optional with --baseline.")
    ] = None  # type: ignore[assignment]
    test: Annotated[list[str] | None, Option(metavar="COLUMN", help="The column to test; repeatable.")] = None  # type: ignore[assignment]

    def design(self) -> Any:
        """The design, or None if no table was given."""
        tables = [table for table in self.phenotypes or () if table]
        if tables:
            return DesignOptions.design(replace(self, phenotypes=tables, test=self.test or []))
        other_options = vars(replace(self, phenotypes=None))
        if any(other_options.values()):
            raise InputError("The design's options need a table. Give it with --phenotypes.")
        return None
