"""A quote in Chromium: against one bare request over a distant network, and with 1,000 items against one."""

import tempfile
import time
from http.client import HTTPConnection
from pathlib import Path
from statistics import median

from benchmarks.baseline import show
from tests.browser import chromium
from tests.daemon.support import known_campaign, settings, web
from tests.daemons import Daemon, status, until
from tests.web.servers import Server, Site
from tests.web.sheets import CAMPAIGN
from tests.web.tabs import NEAR, Tab

ROUND_TRIP_SECONDS, VISITORS = 0.2, 9
TIMED = """async ([url, features]) => {
  const times = [performance.now()];
  await fetch(url, { mode: "no-cors" });
  times.push(performance.now());
  if (!(await client.quote(features)).reported) throw new Error("no report");
  return [times[1] - times[0], performance.now() - times[1]];
}"""
QUOTES = """async (features) => {
  const times = [];
  for (let call = 0; call < 2; call++) {
    const began = performance.now();
    if (!(await client.quote(features)).reported) throw new Error("no report");
    times.push(performance.now() - began);
  }
  return times;
}"""
LIST_VISITORS = 15


class Relay(Server):
    def __init__(self, url):
        super().__init__()
        self._target = url.removeprefix("http://")

    def answer(self, request):
        time.sleep(ROUND_TRIP_SECONDS)
        connection = HTTPConnection(self._target)
        connection.request(request.method, request.path, request.body or None, request.headers)
        with connection.getresponse() as response:
            return response.status, dict(response.headers), response.read()


def over_a_distant_network():
    with (
        tempfile.TemporaryDirectory() as folder,
        Site() as site,
        Daemon(settings(Path(folder), known_campaign(), web=web(site.url))) as daemon,
        Relay(daemon.web_url) as relay,
        chromium() as browser,
    ):
        times = []
        for visitor in range(1, VISITORS + 1):
            with browser.new_context() as context:
                times.append(Tab(context, site.url, url=relay.url, campaign=CAMPAIGN).run(TIMED, [relay.url, NEAR]))
                until(lambda visitor=visitor: status(daemon.path)["reports"] == visitor)
    bare, quote = map(median, zip(*times, strict=True))
    print(f"a bare request: {bare:.0f} ms; a first quote: {quote:.0f} ms")
    show("a first quote, in round trips", quote / bare, at_most=1.5)


def list_of(count):
    items = ", ".join(f"item-{number:04} = {{ price = {10 + number} }}" for number in range(count))
    price = '{ percent = [-20, -10, 0, 10, 20], currency = "USD" }'
    return known_campaign(f"list-{count}", price=price, items=f"{{ {items} }}")


def with_a_long_list():
    """On loopback, where no network hides the client's own work. Each visitor has a new page, with no warm code."""
    times = {1: [], 1000: []}
    with (
        tempfile.TemporaryDirectory() as folder,
        Site() as site,
        Daemon(settings(Path(folder), *map(list_of, times), web=web(site.url))) as daemon,
        chromium() as browser,
    ):
        for _ in range(LIST_VISITORS):
            for count, found in times.items():
                with browser.new_context() as context:
                    found.append(Tab(context, site.url, url=daemon.web_url, campaign=f"list-{count}").run(QUOTES, NEAR))
    for call, name in enumerate(["a first quote", "the same quote again"]):
        one, many = (median(visitor[call] for visitor in found) for found in times.values())
        print(f"{name}: {one:.1f} ms with one item, and {many:.1f} ms with 1,000")
        show(f"{name}, 1,000 items against one", many / one, at_most=2)


def main():
    over_a_distant_network()
    with_a_long_list()


if __name__ == "__main__":
    main()
