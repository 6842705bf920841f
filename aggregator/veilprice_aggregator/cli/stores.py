"""The store that a command works on."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import click

from veilprice_aggregator.results.output import printable
from veilprice_aggregator.settings import Settings
from veilprice_aggregator.store import Store, open_existing


@contextmanager
def existing_store(settings: Settings) -> Iterator[Store | None]:
    """The settings' store, or None before the first `serve`. It is named on standard error, apart from any result."""
    location = settings.server.store_location()
    with open_existing(location) or nullcontext() as store:
        missing = f"{location if isinstance(location, Path) else 'the PostgreSQL database'} (not made yet)"
        click.echo(printable(f"store: {store.database.name if store else missing}"), err=True)
        yield store
