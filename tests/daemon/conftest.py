from contextlib import ExitStack

import pytest

import veilprice
from tests.daemon.support import settings
from tests.daemons import Daemon
from tests.store.postgres import PostgresServer


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def postgres(stack):
    return stack.enter_context(PostgresServer())


@pytest.fixture
def serve(stack, tmp_path_factory):
    """Starts a daemon in a folder of its own, with `settings(...)`."""

    def start(*campaigns, env=None, **server):
        return stack.enter_context(Daemon(settings(tmp_path_factory.mktemp("daemon"), *campaigns, **server), env))

    return start


@pytest.fixture
def connect(stack):
    """Makes a client of the real SDK."""

    def make(daemon, **options):
        defaults = {"campaign": "pro-plan", "max_epsilon": 20, "state_dir": None, "sheet_timeout_seconds": 60}
        options = {**defaults, "insecure": "root_certificates" not in options, **options}
        return stack.enter_context(veilprice.Client(daemon.address, **options))

    return make
