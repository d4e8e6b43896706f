"""The recipes and the manual's commands, as the tests read them."""

import re
from pathlib import Path

import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"


def compose():
    return yaml.safe_load((DEPLOY / "compose.yaml").read_text())


def kubernetes():
    """The DaskCluster, and then Kubernetes' own objects."""
    return list(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))


def by_hand():
    """The lines that make the certificate, set $TLS, and start the scheduler, a worker and a run."""
    page = (DEPLOY.parent / "docs/guides/clusters.md").read_text("utf-8")
    lines = re.search(r"test_hosts.py runs it -->\n```sh\n(.*?)```", page, re.DOTALL)[1].splitlines()
    return dict(zip(["certificate", "tls", "scheduler", "worker", "client"], lines, strict=True))
