"""Follows the tutorial from an empty folder: its commands in a shell, and its page in Chromium."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.browser import chromium, needs_browser
from tests.daemons import spare_port, status, until
from tests.examples.shops import FlaskShopper

CLONE = Path(__file__).parents[1]
STEP = re.compile(r"```(?P<language>\w+)\n(?P<block>.*?)```|Open (?P<address>https?://[\d.:]+\d)", re.S)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Reader:
    """Does what the tutorial says, but with free ports, and with a forecast cut to one short run."""

    def __init__(self, folder, stack):
        self.folder, self.settings, self.stack = folder, folder / "shop/veilprice.toml", stack
        self.ports = {written: spare_port() for written in ("50051", "8443", "8000")}
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment = os.environ | {"PATH": path, "no_proxy": "127.0.0.1", "VEILPRICE": str(CLONE)}
        self.options = {"shell": True, "cwd": folder, "env": environment}
        self.context = stack.enter_context(chromium()).new_context(ignore_https_errors=True)
        self.context.set_default_timeout(120_000)
        self.printed, self.paid = {}, None

    def with_free_ports(self, text):
        return re.sub(r"\b(50051|8443|8000)\b", lambda port: str(self.ports[port[0]]), text)

    def edit(self, change):
        self.settings.write_text(change(self.settings.read_text(encoding="utf-8")), encoding="utf-8")

    def type_all(self, commands):
        for _ in range(4):
            for command in commands:
                self.type(command)
            if "visitors.py" not in commands[0] or not self.printed["report"][-1].startswith("Too early"):
                return

    def type(self, command):
        if command.startswith("veilprice simulate"):
            command += " --runs 1 --customers 2000"
        if command.endswith("&"):
            process = subprocess.Popen(self.with_free_ports(command[:-1]), start_new_session=True, **self.options)
            self.stack.callback(process.wait)
            self.stack.callback(os.killpg, process.pid, signal.SIGKILL)
            until(lambda: listens(self.ports["8000" if "flask" in command else "8443"]))
            return
        ran = subprocess.run(self.with_free_ports(command), capture_output=True, text=True, **self.options)
        assert ran.returncode == 0, f"{command}\n{ran.stderr}"
        self.printed.setdefault(command.split()[1], []).append(ran.stdout)
        if command.startswith("veilprice init"):
            self.edit(self.with_free_ports)

    def change_items(self, lines):
        for line in lines:
            self.edit(lambda text, line=line: re.sub(rf"(?m)^{line.split()[0]} = .*", line, text))

    def open(self, address):
        url = self.with_free_ports(address)
        if url.startswith("https"):
            assert self.context.new_page().goto(url).ok
            return
        shopper = FlaskShopper(SimpleNamespace(url=url), self.context)
        shopper.consent()
        self.paid = shopper.finish()
        until(lambda: Decimal(str(status(self.settings, "plans")["revenue"])) == self.paid)


@needs_browser
@pytest.mark.slow
def test_the_tutorial_leads_from_an_empty_folder_to_a_paid_order_a_verdict_and_a_new_phase(tmp_path):
    with ExitStack() as stack:
        reader = Reader(tmp_path, stack)
        for step in STEP.finditer((CLONE / "docs/tutorial.md").read_text(encoding="utf-8")):
            lines = (step["block"] or "").splitlines()
            if step["address"]:
                reader.open(step["address"])
            elif step["language"] == "sh":
                reader.type_all(lines)
            elif step["language"] == "toml":
                reader.change_items(lines)
            else:
                source = (tmp_path / {"js": "page.js", "python": "app.py"}[step["language"]]).read_text("utf-8")
                assert all(re.search(r"\w+\.\w+\(.*\)", line)[0] in source for line in lines)
        assert status(reader.settings, "plans")["phase"] == 2
    assert "too high" in reader.printed["simulate"][0]
    assert f"{reader.paid:.2f}" in reader.printed["status"][0]
    *_, verdict, adopted = reader.printed["report"]
    assert (verdict.split(".")[0], adopted.split(".")[0]) == ("Gaining", "Too early")
    assert re.search(r"one price list.*-20%", verdict)
