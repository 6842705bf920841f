import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from tests.daemon.support import edit
from tests.daemons import Daemon, run, ticket
from veilprice_aggregator.settings.server import App, Limits, Server, Stripe, Tls, Web
from veilprice_aggregator.store import open_existing

ROOT = Path(__file__).parents[2]
OPERATIONS, CHECKOUT, ALERTS = (
    (ROOT / name).read_text(encoding="utf-8")
    for name in ("docs/operations.md", "docs/checkout.md", "deploy/alerts.yml")
)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_checkouts_samples_in_curl_node_and_python_each_count_their_money(tmp_path):
    assert run("init", tmp_path / "shop", "--shop").exit_code == 0
    edit(path := tmp_path / "shop/veilprice.toml", ":50051", ":0")
    edit(path, ":8443", ":0")
    (tmp_path / "node_modules").mkdir()
    (tmp_path / "node_modules/veilprice").symlink_to(ROOT / "client_sdk/web")
    with Daemon(path) as daemon:
        sheet = daemon.sheet("plans")
        quoted = replace(ticket(sheet), price=sheet.fallback_price).encode()
        page = CHECKOUT.replace("127.0.0.1:50051", daemon.address).replace("https://127.0.0.1:8443", daemon.web_url)
        environment = os.environ | {"TICKET": quoted, "NODE_EXTRA_CA_CERTS": "shop/tls.crt", "no_proxy": "*"}
        for language, command, revenue in (
            ("sh", ["sh", "-ec"], 24),
            ("js", [Path(sys.executable).with_name("node"), "--input-type=module", "-e"], 24 + 29),
            ("python", [sys.executable, "-c"], 24 + 29 + 14.5),
        ):
            code = re.findall(rf"```{language}\n(.*?)```", page, re.S)[-1]
            ran = subprocess.run([*command, code], cwd=tmp_path, env=environment, capture_output=True, timeout=200)
            assert ran.returncode == 0, ran.stderr + ran.stdout
            with open_existing(path.with_name("veilprice.db")) as store:
                assert store.phases("plans")[0].others.revenue == revenue
        assert len(replace(ticket(sheet), report=None).encode()) == 34


def test_every_key_is_documented():
    keys = {key for table in (Server, Tls, Web, App, Limits, Stripe) for key in table.model_fields}
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.\]]", OPERATIONS)] == []


def test_every_documented_command_and_option_exists():
    commands = re.findall(r"^\| `veilprice (\w+) (.*?)` \|", OPERATIONS, re.M)
    assert commands
    for command, usage in commands:
        listed = set(re.findall(r"(?m)^  (--[\w-]+)", run(command, "--help").stdout))
        assert listed == {"--help", *re.findall(r"--[\w-]+", usage)}


@pytest.mark.slow
def test_the_metrics_are_documented_and_the_alerts_use_real_ones(serve):
    names = set(re.findall(r"# TYPE veilprice_(\w+)", serve().http("metrics")))
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert [
        name for name in names if not re.search(f"`(veilprice_)?{name}[`{{]", manual) and "_created" not in name
    ] == []
    assert {name.removesuffix("_bucket") for name in re.findall(r"veilprice_(\w+)", ALERTS)} <= names
