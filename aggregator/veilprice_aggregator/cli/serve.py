"""`veilprice serve`."""

import os
from pathlib import Path

import click


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
def serve(file: Path) -> None:
    """Run the daemon.

    SIGHUP reloads FILE. SIGTERM commits the reports in hand, and stops.
    """
    # gRPC's own log lines can name a caller's address. It reads this when the first server is made.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    from veilprice_aggregator.daemon import server

    server.serve(file, lambda address: click.echo(f"listening on {address}"))
