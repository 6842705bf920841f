"""Follows the Dockerfile's steps in a scratch folder, with this Python for the base image, and serves from the result.

It installs from the package index, so only naming it runs it: `pytest tests/deploy/rehearse_dockerfile.py`.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.daemons import Daemon
from tests.deploy.test_container import check_published_ports, use_the_manuals_settings

ROOT = Path(__file__).parents[2]


class Container(Daemon):
    def __init__(self, path, steps):
        super().__init__(path, dict(pair.split("=", 1) for pair in steps["ENV"].replace('"', "").split()))
        self._env["PATH"] = self._env["PATH"].replace("$PATH", os.defpath)
        self._steps = steps

    def command(self):
        return json.loads(self._steps["ENTRYPOINT"]) + json.loads(self._steps["CMD"])


@pytest.mark.timeout(900)
def test_the_images_steps_give_a_daemon_that_serves_reloads_and_stops(tmp_path):
    text = (ROOT / "deploy/Dockerfile").read_text()
    text = re.sub(r"/source|/(opt|etc|var/lib)/veilprice", lambda path: f"{tmp_path}{path[0]}", text)
    text = text.replace("-o 10001 -g 10001", f"-o {os.getuid()} -g {os.getgid()}")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    steps, folder = {}, tmp_path
    for name, rest in re.findall(r"(?m)^([A-Z]+) (.*)", text):
        steps[name] = rest
        if name == "FROM" and folder != tmp_path:  # The second stage must not lean on the first one's sources.
            shutil.rmtree(folder)
            folder = tmp_path
        elif name == "WORKDIR":
            (folder := Path(rest)).mkdir()
        elif name == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            for source in (ROOT / name for name in sources):
                if source.is_dir():
                    shutil.copytree(source, folder / target, ignore=shutil.ignore_patterns("node_modules"))
                else:
                    shutil.copy(source, folder / target)
        elif name == "RUN":
            subprocess.run(rest, shell=True, check=True, cwd=folder, env=environment)

    etc = tmp_path / "etc/veilprice"
    subprocess.run([tmp_path / "opt/veilprice/bin/veilprice", "init", etc, "--shop"], check=True)
    ports = use_the_manuals_settings(etc / "veilprice.toml", steps["VOLUME"])
    with Container(etc / "veilprice.toml", steps) as container:
        check_published_ports(container, ports)
        assert container.reload()["message"] == "reloaded" and container.stop() == 0
