import re
import shlex
from pathlib import Path

import pytest

from tests import samples
from tests.daemons import run
from tests.history import files
from veilprice_aggregator.cli.reproduce import reproduce
from veilprice_aggregator.cli.simulate import simulate
from veilprice_aggregator.settings.cppq import CppqSettings
from veilprice_aggregator.settings.lppq import LppqSettings
from veilprice_aggregator.simulation import forecasts
from veilprice_aggregator.simulation.markets import MARKETS
from veilprice_aggregator.simulation.shops import SHOPS

DOCS = Path(__file__).parents[2] / "docs"
PAGES = {name: (DOCS / f"{name}.md").read_text(encoding="utf-8") for name in ("simulation", "history", "paper")}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.S)


@pytest.fixture
def one_shape(monkeypatch):
    monkeypatch.setattr(forecasts, "SHAPES", ("bump",))


@pytest.mark.slow
@pytest.mark.usefixtures("one_shape")
@pytest.mark.parametrize(
    ("page", "index", "printed"),
    [
        ("simulation", 0, "known too high "),
        ("simulation", 1, "Over 20,000 simulated customers at ε = 1"),
        ("history", 0, "Read 300 offers"),
        ("paper", 0, "5.00 USD"),
    ],
)
def test_each_python_sample_runs(tmp_path, monkeypatch, capsys, page, index, printed):
    monkeypatch.chdir(tmp_path)
    Path("veilprice.toml").write_text(samples.SETTINGS.replace("62500", "1000"))
    Path("curator.toml").write_text(blocks("paper", "toml")[-1])
    files.save(tmp_path, files.offers())
    exec(blocks(page, "python")[index], {})
    assert printed in capsys.readouterr().out
    assert sum(len(blocks(name, "python")) for name in PAGES) == 4


@pytest.mark.slow
@pytest.mark.usefixtures("one_shape")
def test_the_sample_output_has_the_commands_words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("init", "shop", "--shop")
    command, shown = blocks("simulation", "console")[0].split("\n", 1)
    printed = run(*shlex.split(command)[2:], "--customers", 1000, "--runs", 2, "--workers", 1).stdout
    assert " ".join(re.findall("[a-z]+", printed)).startswith(" ".join(re.findall("[a-z]+", shown)))


def test_every_option_setting_and_market_is_documented():
    options = [name for command in (simulate, reproduce) for each in command.params for name in each.opts]
    names = [name for name in options if name.startswith("--")]
    names += [*LppqSettings.model_fields, *CppqSettings.model_fields, *MARKETS, *SHOPS]
    assert [name for name in names if not re.search(f"`{name}[` ]", "".join(PAGES.values()))] == []
