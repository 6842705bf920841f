"""Drives a stock Firefox over WebDriver BiDi, with the few methods of Playwright's pages that the tests use.

Playwright needs a patched Firefox of its own, which Debian does not ship. Selectors here are plain CSS.
"""

import base64
import itertools
import json
import subprocess
import tempfile
import time
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

from websockets.sync.client import connect

from tests.daemons import until

PREFERENCES = {
    "network.proxy.type": 0,
    "dom.max_script_run_time": 0,
    # Idle processes and background services only slow the tests down.
    "dom.ipc.processPrelaunch.enabled": False,
    "browser.newtabpage.enabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
}
_CALL = """async (argument) => {
  const value = await (%s);
  return JSON.stringify((typeof value === "function" ? await value(JSON.parse(argument)) : value) ?? null);
}"""
_CENTRE = """(selector) => {
  const element = document.querySelector(selector);
  if (!element?.checkVisibility() || element.disabled) return null;
  element.scrollIntoView({ block: "center" });
  const box = element.getBoundingClientRect(), x = box.x + box.width / 2, y = box.y + box.height / 2;
  return element.contains(document.elementFromPoint(x, y)) && { x: Math.round(x), y: Math.round(y) };
}"""


class FirefoxError(Exception):
    """A command failed, or a script threw."""


@contextmanager
def launch(program):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        lines = (f"user_pref({json.dumps(name)}, {json.dumps(value)});\n" for name, value in PREFERENCES.items())
        Path(profile, "user.js").write_text("".join(lines))
        command = [program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                file = Path(profile, "WebDriverBiDiServer.json")
                port = json.loads(until(lambda: file.exists() and file.read_text(), 120))["ws_port"]
                with connect(f"ws://127.0.0.1:{port}/session", max_size=None, proxy=None, ping_interval=None) as socket:
                    yield Browser(socket)
            finally:
                process.kill()


class Browser:
    def __init__(self, socket):
        self._socket, self._ids, self.pages = socket, itertools.count(), {}
        self.call("session.new", capabilities={})
        self.call("session.subscribe", events=["log.entryAdded"])

    def call(self, method, **parameters):
        """Sends a command, and hands out the events that come before its reply."""
        number = next(self._ids)
        self._socket.send(json.dumps({"id": number, "method": method, "params": parameters}))
        while (message := json.loads(self._socket.recv(120))).get("id") != number:
            if message["type"] == "event" and (page := self.pages.get(message["params"]["source"].get("context"))):
                page.logged(message["params"])
        if message["type"] == "error":
            raise FirefoxError(f"{method}: {message['error']}: {message['message']}")
        return message["result"]

    def new_context(self, ignore_https_errors=False):
        made = self.call("browser.createUserContext", acceptInsecureCerts=ignore_https_errors)
        return Context(self, made["userContext"])


class Context(AbstractContextManager):
    """One visitor, with storage of their own."""

    def __init__(self, browser, name):
        self.browser, self.seconds, self._name = browser, 30, name

    def __exit__(self, *_):
        self.close()

    def set_default_timeout(self, milliseconds):
        self.seconds = milliseconds / 1000

    def new_page(self):
        return Page(self, self.browser.call("browsingContext.create", type="tab", userContext=self._name)["context"])

    def add_init_script(self, script):
        self.browser.call(
            "script.addPreloadScript", functionDeclaration=f"() => {{{script}}}", userContexts=[self._name]
        )

    def close(self):
        self.browser.call("browser.removeUserContext", userContext=self._name)


class Page:
    def __init__(self, context, name):
        self.context, self._name, self._call = context, name, context.browser.call
        self._listeners = {"console": [], "pageerror": []}
        context.browser.pages[name] = self

    def on(self, event, listener):
        self._listeners[event].append(listener)

    def logged(self, entry):
        # Firefox logs a blocked request as a script's error, where Chromium puts it on the console.
        blocked = entry["text"].startswith(("Cross-Origin Request Blocked", "Content-Security-Policy"))
        for listener in self._listeners["console" if entry["type"] == "console" or blocked else "pageerror"]:
            listener(SimpleNamespace(text=entry["text"], message=entry["text"], type=entry["level"]))

    def add_init_script(self, script):
        self._call("script.addPreloadScript", functionDeclaration=f"() => {{{script}}}", contexts=[self._name])

    def goto(self, url):
        self._call("browsingContext.navigate", context=self._name, url=url, wait="complete")

    def reload(self):
        self._call("browsingContext.reload", context=self._name, wait="complete")

    def bring_to_front(self):
        self._call("browsingContext.activate", context=self._name)

    def close(self):
        self._call("browsingContext.close", context=self._name)

    def set_viewport_size(self, size):
        self._call("browsingContext.setViewport", context=self._name, viewport=size)

    def screenshot(self, path, full_page=False):
        origin = "document" if full_page else "viewport"
        picture = self._call("browsingContext.captureScreenshot", context=self._name, origin=origin)
        Path(path).write_bytes(base64.b64decode(picture["data"]))

    def evaluate(self, expression, arg=None):
        """The value of an expression, or of a function called with `arg`. Both cross as JSON."""
        reply = self._call(
            "script.callFunction",
            functionDeclaration=_CALL % expression,
            arguments=[{"type": "string", "value": json.dumps(arg)}],
            target={"context": self._name},
            awaitPromise=True,
        )
        if reply["type"] == "exception":
            raise FirefoxError(reply["exceptionDetails"]["text"])
        return json.loads(reply["result"]["value"])

    def wait_for_function(self, expression, arg=None):
        deadline = time.monotonic() + self.context.seconds
        while True:
            with suppress(FirefoxError):  # The page may be on its way to another.
                if value := self.evaluate(expression, arg):
                    return value
            assert time.monotonic() < deadline, (
                f"timed out: {expression} with {arg!r} gives {self.evaluate(expression, arg)}"
            )
            time.sleep(0.03)

    def wait_for_selector(self, selector):
        self.wait_for_function("(selector) => document.querySelector(selector)?.checkVisibility()", selector)

    def inner_text(self, selector):
        read = "(selector) => document.querySelector(selector) && [document.querySelector(selector).innerText]"
        return self.wait_for_function(read, selector)[0]

    def click(self, selector, click_count=1):
        """With the mouse, once the element is enabled and nothing covers it."""
        self.bring_to_front()
        move = {"type": "pointerMove", **self.wait_for_function(_CENTRE, selector)}
        presses = [{"type": "pointerDown", "button": 0}, {"type": "pointerUp", "button": 0}] * click_count
        mouse = {"type": "pointer", "id": "mouse", "actions": [move, *presses]}
        self._call("input.performActions", context=self._name, actions=[mouse])
