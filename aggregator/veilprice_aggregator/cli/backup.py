"""`veilprice backup` and `restore`."""

import time
from pathlib import Path

import click

from veilprice_aggregator.cli.stores import existing_store
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.settings import read_settings
from veilprice_aggregator.store import backup as backups


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("target", metavar="BACKUP", type=click.Path(path_type=Path))
def backup(file: Path, target: Path) -> None:
    """Copy the store to a new file, even while it is being served."""
    with existing_store(read_settings(file)[0]) as store:
        if store is None:
            raise StoreError("there is no store to back up yet; `veilprice serve` makes it")
        backups.back_up(store, target, time.time())
    click.echo(f"Wrote {target} ({target.stat().st_size:,} bytes). Back up the settings and key files too.")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("source", metavar="[BACKUP]", type=click.Path(path_type=Path), required=False)
@click.option("--in-place", is_flag=True, help="The store was put back by other means, such as a disk snapshot.")
def restore(file: Path, source: Path | None, in_place: bool) -> None:
    """Fill an empty store, SQLite or PostgreSQL, from a backup."""
    if in_place == (source is not None):
        raise click.UsageError("give either BACKUP or --in-place")
    settings = read_settings(file)[0]
    if source is not None:
        backups.restore(source, settings.server.store_location(), time.time())
    with existing_store(settings) as store:
        if store is None:
            raise StoreError("there is no store at server.store; put it back first")
        if in_place:
            backups.adopt(store, time.time())
        heads = store.heads().values()
    reports, sales = sum(head.observed + head.pending for head in heads), sum(head.sales for head in heads)
    held = f"{reports:,} reports" + (f" and {sales:,} sales" if sales else "")
    click.echo(f"Restored {len(heads):,} campaign{'s' * (len(heads) != 1)} with {held}.")
