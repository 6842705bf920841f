"""The manual's settings for a container, reached as a published port would reach them: not at 127.0.0.1."""

import re
import socket
import sys
import urllib.request
from pathlib import Path

import pytest

from tests.daemons import Daemon, run, spare_port

ROOT = Path(__file__).parents[2]
OPERATIONS, DOCKERFILE = ((ROOT / name).read_text("utf-8") for name in ("docs/operations.md", "deploy/Dockerfile"))
OUTSIDE = "127.0.0.2"


def use_the_manuals_settings(path, volume):
    """Puts the manual's [server] in place of the file's. Returns the spare port that stands for each published one."""
    ports = {port: spare_port() for port in re.findall(r"-p \S*:(\d+)", OPERATIONS)}
    assert set(ports) == set(re.search(r"(?m)^EXPOSE (.*)", DOCKERFILE)[1].split())
    server = re.search(r"```toml\n(.*?)```", OPERATIONS, re.S)[1].replace("/var/lib/veilprice", str(volume))
    server = re.sub(r':(\d+)"', lambda port: f':{ports[port[1]]}"', server)
    path.write_text(server + "[campaigns." + path.read_text("utf-8").partition("[campaigns.")[2], "utf-8")
    return ports


def check_published_ports(daemon, ports):
    for port in ports.values():
        socket.create_connection((OUTSIDE, port), 60).close()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{OUTSIDE}:{ports['9090']}/metrics", timeout=60) as metrics:
        assert b'veilprice_running{campaign="plans"} 1' in metrics.read()
    daemon.address = f"127.0.0.1:{ports['50051']}"  # The development certificate names only this host.
    assert daemon.sheet("plans").price_list


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
def test_every_published_port_answers(tmp_path):
    run("init", tmp_path, "--shop")
    ports = use_the_manuals_settings(tmp_path / "veilprice.toml", tmp_path)
    with Daemon(tmp_path / "veilprice.toml") as daemon:
        check_published_ports(daemon, ports)
