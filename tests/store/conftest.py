import pytest

from tests.store.postgres import PostgresServer
from veilprice_aggregator.settings.server import PostgresUrl
from veilprice_aggregator.store import open_store

KINDS = ["sqlite", "postgresql"]


@pytest.fixture(scope="session")
def postgres():
    with PostgresServer() as server:
        yield server


@pytest.fixture
def new_location(request, tmp_path_factory):
    def make(kind):
        if kind == "sqlite":
            return tmp_path_factory.mktemp("store") / "veilprice.db"
        return PostgresUrl(request.getfixturevalue("postgres").new_store())

    return make


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=KINDS)
def other_location(request, new_location):
    return new_location(request.param)


@pytest.fixture
def location(kind, new_location):
    return new_location(kind)


@pytest.fixture
def store(location):
    with open_store(location) as store:
        yield store
