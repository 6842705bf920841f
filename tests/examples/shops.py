"""The two example shops as real processes, and a shopper for each."""

import hashlib
import re
import shutil
import socket
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path

from tests.daemons import spare_port, until
from tests.examples.stripe_stand_in import KEY
from tests.web import node

EXAMPLES = Path(__file__).parents[2] / "examples"
SUBSCRIPTIONS = EXAMPLES / "subscriptions"
LIST_PRICE = 29
STAFF_PASSWORD = "for-the-tests"

_WATCH = """
const send = fetch;
globalThis.fetch = (url, options) => {
  if (options?.method === "POST") {
    const body = options.body instanceof Uint8Array ? "a report" : String(options.body);
    sessionStorage.sent = JSON.stringify([...JSON.parse(sessionStorage.sent ?? "[]"), body]);
  }
  return send(url, options);
};"""


def build_subscriptions():
    """Installs again when the browser client has changed, since the example holds a copy of it."""
    inputs = [SUBSCRIPTIONS / "package-lock.json", node.WEB / "package.json", *sorted((node.WEB / "dist").iterdir())]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()
    stamp = SUBSCRIPTIONS / "node_modules" / ".installed-for"
    if not stamp.exists() or stamp.read_text() != digest:
        node.run("npm", "ci", "--ignore-scripts", cwd=SUBSCRIPTIONS)
        stamp.write_text(digest)
    node.run("npm", "run", "build", cwd=SUBSCRIPTIONS)


class Site:
    """A back end in a process of its own. `folder` holds the daemon's folder, `shop`."""

    def __init__(self, folder):
        self.folder, self.port, self.environment = folder, spare_port(), {}
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self._process = subprocess.Popen(self.command(), cwd=self.folder, env=node.ENVIRONMENT | self.environment)
        return self

    def listens(self):
        assert self._process.poll() is None, "the shop has exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        self._process.kill()
        self._process.wait()


def restart(sites):
    for site in sites:
        site.kill()
        site.start()
    until(lambda: all(site.listens() for site in sites))


class FlaskSite(Site):
    def command(self):
        return [sys.executable, "-m", "flask", "--app", EXAMPLES / "flask_shop/app.py", "run", "--port", str(self.port)]

    def shopper(self, context):
        return FlaskShopper(self, context)


class ExpressSite(Site):
    def link(self, daemon, stripe):
        self.environment = {
            "SITE": self.url,
            "VEILPRICE_URL": daemon.web_url,
            "VEILPRICE_SALES_TOKEN": daemon.path.with_name("sales.token").read_text(),
            "NODE_EXTRA_CA_CERTS": str(daemon.path.with_name("tls.crt")),
            "STRIPE_URL": stripe.url,
            "STRIPE_KEY": KEY,
            "SESSION_SECRET": "made-up-for-the-tests",
            "STAFF_PASSWORD": STAFF_PASSWORD,
        }
        return self

    def command(self):
        # The wheel's `node` is a Python launcher, whose child would outlive a kill.
        program = shutil.which(node.run("node", "--print", "process.execPath").strip())
        return [program, SUBSCRIPTIONS / "server/main.js"]

    def shopper(self, context):
        return ReactShopper(self, context)


class Shopper:
    """One tab of one visitor, who wants the pro plan."""

    def __init__(self, site, context):
        self.site, self.context, self.page, self.errors = site, context, context.new_page(), []
        self.page.on("pageerror", lambda error: self.errors.append(error.message))
        self.page.add_init_script(_WATCH)
        self.page.goto(site.url)

    def __repr__(self):
        return f"{type(self).__name__} in {'Firefox' if 'firefox' in type(self.page).__module__ else 'Chromium'}"

    def other_tab(self):
        return type(self)(self.site, self.context)

    @property
    def sent(self):
        """The bodies of this tab's POST requests."""
        return self.page.evaluate("JSON.parse(sessionStorage.sent ?? '[]')")

    @property
    def last_ticket(self):
        found = re.search(r'ticket(?:=|":")([\w-]+)', self.sent[-1])
        return found and found[1]

    def price(self):
        """What the page shows, once it can be bought."""
        shown = self.page.wait_for_function(
            """([buy, price]) => {
              const button = document.querySelector(buy);
              const isLive = button && !button.disabled && !button.closest("[inert]");
              return isLive && document.querySelector(price).innerText;
            }""",
            arg=[self.BUY, self.PRICE],
        )
        return Decimal(re.search(r"\d+(\.\d+)?", str(shown))[0])

    def consent(self):
        """Allows personal prices, and waits for the report. They reload if a busy machine's sheet came too late."""
        self.allow()
        for _ in range(10):
            reload_at = time.monotonic() + 6
            while time.monotonic() < reload_at:
                if "a report" in self.sent:
                    return
                time.sleep(0.03)
            self.page.reload()
        raise AssertionError(f"{self} sent no report")

    def waits_for(self, price):
        until(lambda: self.price() == price)

    def press(self):
        """Presses Buy. Returns the page's message, or None if the order goes ahead."""
        orders = len(self.sent)
        self.page.click(self.BUY)
        self.page.wait_for_function(self.ANSWERED, arg=orders)
        return self.page.evaluate(self.MESSAGE)

    def finish(self):
        """Buys as a person would, who reads the price again after each refusal. Returns what they paid."""
        for _ in range(3):
            shown = self.price()
            if (message := self.press()) is None:
                paid = self.pay()
                assert (paid, self.errors) == (shown, []), (self, shown, paid, self.errors)
                return shown
            assert "no longer on offer" in message, self
        raise AssertionError(f"{self} cannot buy")

    def leave(self):
        self.page.evaluate("location.assign('/elsewhere')")
        self.page.wait_for_function("location.pathname === '/elsewhere' && document.readyState === 'complete'")

    def go_back(self):
        self.page.bring_to_front()
        self.page.evaluate("history.back()")
        self.page.wait_for_function("(url) => location.href === url", arg=self.site.url + "/")


class FlaskShopper(Shopper):
    BUY = PRICE = "button[value=pro]"
    ANSWERED = "(sent) => JSON.parse(sessionStorage.sent ?? '[]').length > sent && !plans.inert"
    MESSAGE = "message.innerText.startsWith('Thank you') ? null : message.innerText"

    def allow(self):
        self.price()
        self.page.click("#consent")

    withdraw = allow

    def pay(self):
        return Decimal(re.search(r"bought pro for ([\d.]+)\.", self.page.inner_text("#message"))[1])


class ReactShopper(Shopper):
    BUY, PRICE = "#pro button", "#pro .price"
    ANSWERED = "document.querySelector('#pay, [role=alert], #subscription') !== null"
    MESSAGE = "document.querySelector('[role=alert]')?.innerText ?? null"

    def allow(self):
        self.page.click("#allow")

    def withdraw(self):
        self.page.click("#withdraw")

    def pay(self):
        cents = int(self.page.evaluate("pay.value"))
        self.page.click("#pay")
        assert f"Pro plan, at ${cents / 100:.2f} a month" in self.page.inner_text("#subscription")
        return Decimal(cents) / 100
