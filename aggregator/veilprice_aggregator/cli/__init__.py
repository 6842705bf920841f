"""The `veilprice` command. Each subcommand is the function of its name in its module, imported when it is used."""

import importlib
import io
import sys

import click

_MODULES = {
    "demo": "demo",
    "init": "init",
    "check": "check",
    "serve": "serve",
    "reload": "serve",
    "status": "status",
    "report": "report",
    "prices": "prices",
    "pause": "lifecycle",
    "resume": "lifecycle",
    "retire": "lifecycle",
    "backup": "backup",
    "restore": "backup",
    "simulate": "simulate",
    "reproduce": "reproduce",
    "audit": "audit",
}


class _Failure(click.ClickException):
    exit_code = 2  # 1 is kept for a failed audit.


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{_MODULES[cmd_name]}"), cmd_name)
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # A file or pipe gets UTF-8, whatever the system's code page. A console with no ε is no reason to crash.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except Exception as error:
            from veilprice import VeilpriceError  # Not at the top: `serve` must catch signals before any slow import.

            if isinstance(error, VeilpriceError):
                raise _Failure(str(error)) from error
            raise


@click.group(cls=_Commands)
@click.version_option(package_name="veilprice")
def main() -> None:
    """Personalised prices, learned under local differential privacy."""
