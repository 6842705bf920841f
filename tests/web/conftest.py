import pytest

from tests.browser import chromium, firefox
from tests.web import node
from tests.web.servers import Aggregator, Site
from tests.web.tabs import Tab


@pytest.fixture(scope="package", name="chromium")
def running_chromium():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="package", name="firefox")
def running_firefox():
    with firefox() as browser:
        yield browser


@pytest.fixture
def engine():
    """A test that is marked `in_both_browsers` overrides this."""
    return "chromium"


@pytest.fixture
def browser(request, engine):
    return request.getfixturevalue(engine)


@pytest.fixture(scope="package")
def call():
    with node.script("core.js") as call:
        yield call


@pytest.fixture(scope="package")
def site():
    with Site() as site:
        yield site


@pytest.fixture
def context(browser):
    """One visitor, with storage of their own."""
    with browser.new_context() as context:
        context.set_default_timeout(120_000)
        yield context


@pytest.fixture
def aggregator():
    with Aggregator() as aggregator:
        yield aggregator


@pytest.fixture
def open_tab(context, site, aggregator):
    """Opens tabs for one visitor. None of them may see an uncaught error."""
    tabs = []

    def open_tab(path="/", **options):
        tabs.append(Tab(context, site.url + path, **{"url": aggregator.url} | options))
        return tabs[-1]

    yield open_tab
    assert [error for tab in tabs for error in tab.errors] == []
