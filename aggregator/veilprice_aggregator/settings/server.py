"""The `[server]` table."""

from veilprice_aggregator.settings.table import Table


class Server(Table):
    """Validators find the settings file's folder in `info.context["folder"]`."""

    listen: str = "127.0.0.1:50051"
    store: str = "veilprice.db"
