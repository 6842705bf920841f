import signal
from contextlib import ExitStack, contextmanager

import pytest

from tests import browser, stripe_events
from tests.daemons import Daemon, run, until
from tests.examples.shops import ExpressSite, FlaskSite, build_subscriptions
from tests.examples.stripe_stand_in import Stripe


class World:
    def __init__(self, daemon, stripe, flask, express):
        self.daemon, self.stripe, self.flask, self.express = daemon, stripe, flask, express
        self.sites = [flask, express]

    def command(self, name, *options):
        """Runs `veilprice NAME`, and waits until the daemon serves the sheet that it made."""
        version = self.daemon.sheet("plans").version
        assert run(name, self.daemon.path, "plans", *options).exit_code == 0
        until(lambda: self.daemon.sheet("plans").version > version)

    @contextmanager
    def daemon_frozen(self):
        self.daemon.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.daemon.process.send_signal(signal.SIGCONT)


@pytest.fixture(scope="package")
def world(tmp_path_factory):
    """Both shops beside one daemon, with the settings of `init --shop`."""
    build_subscriptions()
    folder = tmp_path_factory.mktemp("examples")
    path, flask, express = folder / "shop/veilprice.toml", FlaskSite(folder), ExpressSite(folder)
    assert run("init", path.parent, "--shop").exit_code == 0
    text = path.read_text(encoding="utf-8").replace(":50051", ":0").replace(":8443", ":0")
    text = text.replace("http://localhost:8000", flask.url).replace("http://127.0.0.1:8000", express.url)
    path.write_text(text.replace("# stripe =", "stripe ="), encoding="utf-8")
    with (
        Daemon(path, {"STRIPE_WEBHOOK_SECRET": stripe_events.SECRET}) as daemon,
        Stripe(f"{daemon.web_url}/webhooks/stripe", path.with_name("tls.crt")) as stripe,
        flask,
        express.link(daemon, stripe),
    ):
        until(lambda: flask.listens() and express.listens())
        yield World(daemon, stripe, flask, express)


@pytest.fixture(scope="package")
def chromium():
    with browser.chromium() as opened:
        yield opened


@pytest.fixture(scope="package")
def browsers(chromium):
    with browser.firefox() as firefox:
        yield chromium, firefox


@pytest.fixture
def visit():
    """Opens a shop as a new visitor."""
    with ExitStack() as contexts:

        def visit(site, program):
            context = contexts.enter_context(program.new_context(ignore_https_errors=True))
            context.set_default_timeout(60_000)
            return site.shopper(context)

        yield visit
