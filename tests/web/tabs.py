"""A tab on the seller's site, with a client in it."""

from contextlib import suppress

import pytest

from tests.browser import BROWSERS
from tests.firefox import FirefoxError
from tests.web.sheets import CAMPAIGN, DAY

in_both_browsers = pytest.mark.parametrize("engine", BROWSERS)

NEAR, FAR = {"distance": 7, "device": "phone"}, {"distance": 25, "device": "desktop"}

_WATCH = """
globalThis.posts = globalThis.fetches = 0;
const send = fetch;
globalThis.fetch = (url, options) => (options?.method === "POST" ? posts++ : fetches++, send(url, options));
"""
_QUOTE = """async ([features, options]) => {
  globalThis.read = [];
  const watched = new Proxy(features, { get: (target, name) => (read.push(name), target[name]) });
  const quote = await client.quote(watched, options);
  return { ...quote, expiresAt: quote.expiresAt.getTime() / 1000 };
}"""
_STORED = """async (text) => {
  if (text === null && !(await indexedDB.databases()).length) return null;
  const done = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
  const opening = indexedDB.open("veilprice", 1);
  opening.onupgradeneeded = () => opening.result.createObjectStore("campaigns");
  const table = (await done(opening)).transaction("campaigns", "readwrite").objectStore("campaigns");
  return done(text === null ? table.get("veilprice:CAMPAIGN") : table.put(text, "veilprice:CAMPAIGN"));
}""".replace("CAMPAIGN", CAMPAIGN)


class Tab:
    """An option of None is left out."""

    def __init__(self, context, address, **options):
        self.page = context.new_page()
        self.run = self.page.evaluate
        self.console, self.errors = [], []
        self.page.on("console", self._logged)
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.add_init_script(_WATCH)
        self._address = address
        self.options = {"campaign": CAMPAIGN, "maxEpsilon": 1, "consent": True, "sheetTimeoutSeconds": 60} | options
        self.reload()

    def _logged(self, message):
        if message.type in ("error", "warn", "warning"):
            self.console.append(message.text)

    def reload(self, **changes):
        self.page.goto(self._address)
        options = {name: value for name, value in (self.options | changes).items() if value is not None}
        self.run("(options) => { globalThis.client = new veilprice.Client(options) }", options)
        return self

    def quote(self, features=NEAR, **options):
        return self.run(_QUOTE, [features, options])

    def run_across_the_cache(self, engine):
        """As `run`, for expressions. Playwright's own loses track of a page that was restored from the cache."""
        session = self.page.context.new_cdp_session(self.page) if engine == "chromium" else None

        def run(code):
            if session:
                return session.send("Runtime.evaluate", {"expression": code, "returnByValue": True})["result"].get(
                    "value"
                )
            with suppress(FirefoxError):  # The page may be on its way to another.
                return self.run(code)

        return run

    def set_clock(self, days_ahead):
        self.run("(ahead) => { Date.now = () => new Date().getTime() + ahead }", days_ahead * DAY * 1000)

    def store(self, text):
        self.run(_STORED, text)

    @property
    def stored(self):
        return self.run(_STORED, None)

    @property
    def posts(self):
        """How many reports this page has handed to the network."""
        return self.run("posts")

    @property
    def read(self):
        """The features that the last quote looked at."""
        return self.run("read")

    @property
    def warnings(self):
        return "\n".join(line for line in self.console if line.startswith("veilprice"))
