"""`veilprice init`."""

import shlex
from pathlib import Path

import click

from veilprice.protocol.sales import Sales
from veilprice_aggregator.cli import starters
from veilprice_aggregator.cli.scaffold import write_scaffold

_KNOWN_FILES = """
  sales.token           private: it goes to the back end that records sales
  veilprice.js          the browser client: serve it from your own site"""


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--shop", is_flag=True, help="A web shop: three plans, known sales and private prices.")
@click.option(
    "--policy",
    type=click.Choice(["pooled", "lppq"]),
    default="pooled",
    show_default=True,
    help="Choose lppq for the paper's path: hidden sales, a one-hot report and a short ladder of prices.",
)
@click.option(
    "--sales",
    type=click.Choice([sales.value for sales in Sales]),
    help="For one product; hidden by default. Choose known if you take the payments: it needs far less traffic.",
)
def init(folder: Path, shop: bool, policy: str, sales: str | None) -> None:
    """Write settings, a signing key and a development certificate."""
    starter = _starter(shop, policy, sales)
    if not write_scaffold(folder, starter):
        click.echo(
            f"warning: on Windows, whoever can read {folder} can read the keys in it. Make it private with:\n"
            f'  icacls "{folder}" /inheritance:r /grant:r "%USERNAME%:(OI)(CI)F"',
            err=True,
        )
    settings, known = shlex.quote(str(folder / "veilprice.toml")), starter.sales is Sales.KNOWN
    usage = starter.usage.format(certificate=str(folder / "tls.crt"), key=str(folder / "signing.pub"))
    click.echo(f"""\
Wrote in {folder}:
  veilprice.toml        the settings; put in your own prices and features before the first run
  signing.key, tls.key  private: they stay with the daemon
  signing.pub, tls.crt  public: they go with your app{_KNOWN_FILES * known}

See what to expect, then start the daemon:
  veilprice simulate {settings}
  veilprice serve {settings}

{usage}""")


def _starter(shop: bool, policy: str, sales: str | None) -> starters.Starter:
    if shop and sales == Sales.HIDDEN:
        raise click.UsageError("--shop has known sales; leave out --sales")
    if policy == "lppq":
        if shop or sales == Sales.KNOWN:
            raise click.UsageError("--policy lppq learns from hidden sales only; leave out --shop and --sales")
        return starters.LPPQ
    return starters.SHOP if shop else starters.KNOWN if sales == Sales.KNOWN else starters.HIDDEN
