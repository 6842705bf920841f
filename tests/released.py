"""The releases, taken from git, for tests that run it beside this checkout."""

import functools
import io
import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

import pytest

COMMITS = ("4465582", "65e38f0")
"""Every release, the oldest first."""
COMMIT = COMMITS[0]


@functools.cache
def _checkout(commit):
    command = ["git", "-C", Path(__file__).parents[1], "archive", commit, "client_sdk", "aggregator"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    folder = tempfile.TemporaryDirectory(prefix="veilprice-released-")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder.name)
    return folder


def environment(commit=COMMIT):
    """The variables under which `sys.executable` imports the released packages. Without git's history, it skips."""
    if (folder := _checkout(commit)) is None:
        pytest.skip(f"commit {commit} is not in this checkout's history")
    paths = (str(Path(folder.name, part)) for part in ("client_sdk", "aggregator"))
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
