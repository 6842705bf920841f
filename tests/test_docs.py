"""The manual's samples run, its links lead somewhere, and it names what the product has."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import veilprice
from tests.daemons import Daemon, run
from veilprice_aggregator import load_settings
from veilprice_aggregator.audit.app_limits import own_limits
from veilprice_aggregator.audit.run import choose_sheet
from veilprice_aggregator.audit.stage import Stage

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def python_samples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", text(page), re.S))


@pytest.mark.slow
@pytest.mark.parametrize(("page", "output"), [("README.md", r"\d+\.00 USD\n"), ("docs/sdk.md", "")])
def test_the_samples_run_beside_the_daemon_that_their_page_starts(tmp_path, page, output):
    folder, *options = re.search(r"veilprice init ([\w -]+)", text(page))[1].split()
    assert run("init", tmp_path / folder, *options).exit_code == 0
    settings = tmp_path / folder / "veilprice.toml"
    settings.write_text(text(settings).replace(":50051", ":0"), encoding="utf-8")
    with Daemon(settings) as daemon:
        code = python_samples(page).replace("127.0.0.1:50051", daemon.address)
        assert "client.quote" in code
        ran = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert ran.returncode == 0, ran.stderr
    assert re.fullmatch(output, ran.stdout)


@pytest.mark.slow
def test_the_readmes_driver_lets_the_audit_judge_the_readmes_app(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("init", "app", "--policy", "lppq")
    Path("my_app.py").write_text(python_samples("README.md"), encoding="utf-8")
    *_, file, _, driver = shlex.split(re.search(r"(?m)^veilprice audit .*", text("README.md"))[0])
    with Stage([sys.executable, *shlex.split(driver)[1:]]) as stage:
        check = own_limits(stage, choose_sheet(None, load_settings(file).campaigns["pro-plan"]))
    assert check.ran and check.passed and check.claim.endswith("sent 1 report.")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text(target))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_argument_of_the_client_is_documented():
    arguments = set(inspect.signature(veilprice.Client).parameters) - {"address"}
    assert [name for name in arguments if f"`{name}`" not in text("docs/sdk.md")] == []
