"""The manual's samples run, its links lead somewhere, and it names what the product has."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import veilprice
from tests.daemons import Daemon, run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "sales", "output"),
    [("README.md", "known", r"\d+\.\d\d USD\n"), ("docs/sdk.md", "hidden", "")],
)
def test_the_samples_run_beside_a_new_daemon(tmp_path, page, sales, output):
    assert run("init", tmp_path / "shop", "--sales", sales).exit_code == 0
    settings = tmp_path / "shop" / "veilprice.toml"
    settings.write_text(text(settings).replace(":50051", ":0").replace(":8443", ":0"), encoding="utf-8")
    with Daemon(settings) as daemon:
        code = "\n".join(re.findall(r"```python\n(.*?)```", text(page), re.S)).replace(
            "127.0.0.1:50051", daemon.address
        )
        assert "client.quote" in code
        ran = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert ran.returncode == 0, ran.stderr
    assert re.fullmatch(output, ran.stdout)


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
