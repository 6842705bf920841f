"""`useQuote`, rendered in Node and hydrated in a browser."""

import json
from pathlib import Path

import pytest

from tests.browser import needs_browser
from tests.daemons import until
from tests.web import node
from tests.web.sheets import CAMPAIGN, listed
from tests.web.tabs import in_both_browsers

pytestmark = [needs_browser, pytest.mark.slow, pytest.mark.xdist_group("web")]

APP = Path(__file__).with_name("app.js").read_text(encoding="utf-8")
OPTIONS = {"campaign": CAMPAIGN, "maxEpsilon": 1, "totalEpsilon": 5, "consent": True, "sheetTimeoutSeconds": 60}
LIST = {"fallbackItems": {"basic": ["9.00", "USD"], "pro": ["29.00", "USD"]}}
BUTTON = "({ text: pro.textContent, ticket: pro.value, disabled: pro.disabled })"
WAITING = {"text": "29.00", "ticket": "", "disabled": True}


@pytest.fixture(scope="module")
def html():
    """As a server renders it, where there is no window, and where a path as `url` has no origin."""
    options = json.dumps(OPTIONS | LIST | {"url": "/prices"})
    render = f"""import {{ renderToString }} from "react-dom/server.edge";
        globalThis.fetch = () => process.exit(1);
        process.stdout.write(renderToString(app({options})));"""
    return node.run("node", "--input-type=module", stdin=node.bundled(APP + render))


@pytest.fixture(scope="module")
def script():
    start = 'import { hydrateRoot } from "react-dom/client"; export { hydrateRoot };'
    return node.bundled(APP + start).encode()


@pytest.fixture
def hydrate(open_tab, site, aggregator, html, script):
    site.scripts["/app.js"], aggregator.sheet = script, listed()

    def hydrate(html=html, waits=False, **options):
        tab = open_tab()
        tab.run(
            """async ([html, options, waits]) => {
              const { app, hydrateRoot } = await import(`${location.origin}/app.js`);
              document.body.innerHTML = `<main>${html}</main>`;
              globalThis.waits = waits;
              globalThis.root = hydrateRoot(document.querySelector("main"), app(options));
            }""",
            [html, OPTIONS | {"url": aggregator.url} | options, waits],
        )
        return tab

    return hydrate


def settled(tab):
    return until(lambda: (button := tab.run(BUTTON))["disabled"] is False and button)


def test_the_server_renders_the_list_price_with_no_ticket(html):
    assert (
        html
        == '<button id="basic" disabled="" value="">9.00</button><button id="pro" disabled="" value="">29.00</button>'
    )


@in_both_browsers
def test_two_hooks_hydrate_cleanly_in_strict_mode_with_one_fetch_and_one_report(hydrate, aggregator):
    tab = hydrate(**LIST)
    button = settled(tab)
    assert (button["text"], tab.run("[basic.textContent, basic.value]")) == ("19.00", ["7.00", button["ticket"]])
    tab.run("render_pro()")  # With new features, as every render has.
    assert (settled(tab), tab.run("client.budgetLeft()")) == (button, 4)
    until(lambda: aggregator.reports)
    assert [request.method for request in aggregator.requests] == ["GET", "POST"]
    assert [line for line in tab.console if "favicon" not in line] == []


def test_a_withdrawal_takes_the_ticket_off_the_page_at_once_however_slow_the_daemon(hydrate, aggregator):
    tab, other = hydrate(**LIST), hydrate(**LIST)
    reported = settled(tab)["ticket"]
    assert settled(other)["ticket"] == reported
    aggregator.held = {"GET"}
    assert tab.run(f"async () => {{ client.withdrawConsent(); await null; return {BUTTON} }}") == WAITING
    until(lambda: other.run(BUTTON) == WAITING)
    aggregator.release.set()
    for button in settled(tab), settled(other):
        assert (button["text"], len(button["ticket"]) < len(reported)) == ("29.00", True)


def test_a_refused_ticket_gives_way_to_the_list_price_and_an_unmounted_hook_is_silent(hydrate, aggregator):
    tab = hydrate(**LIST)
    settled(tab)
    aggregator.reply = 503, b""
    tab.run("client.discard()")
    assert settled(tab) == WAITING | {"disabled": False}
    tab.run("root.unmount(), (fetches = 0), client.withdrawConsent()")
    assert tab.run("fetches") == 0


def test_with_null_features_it_waits_and_with_no_fallback_it_gives_the_error(hydrate, aggregator):
    aggregator.reply = 503, b""
    tab = hydrate('<button id="basic" disabled value=""></button><button id="pro" disabled value=""></button>', True)
    until(lambda: tab.run("'render_pro' in window"))
    assert (tab.run("client.hasConsent()"), tab.run("fetches"), tab.run(BUTTON)["disabled"]) == (True, 0, True)
    tab.run("() => { waits = false; render_pro() }")
    assert settled(tab)["text"] == "UnavailableError"
