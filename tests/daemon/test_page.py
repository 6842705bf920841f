import html
import json
import re
from urllib.error import HTTPError
from urllib.parse import urlencode

import pytest

from tests.browser import needs_browser, rendered
from tests.daemon.support import campaign, metric, settings
from tests.daemons import Daemon, report, run, until

pytestmark = pytest.mark.slow

NAME = '</title><script>document.title="ran"</script>"&{{7*7}}\\ ε'
FEATURE, VALUE = '<img src=x onerror="document.body.remove()">', "</th></table><iframe>"
MANY = "{ a = { min = 0, max = 1, bins = 64 }, b = { min = 0, max = 1, bins = 64 } }"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    features = f'{{ {json.dumps(FEATURE)} = {{ values = [{json.dumps(VALUE)}, "b"] }} }}'
    tables = [
        campaign(NAME, features=features, price='{ min = 5, max = 50, currency = "<i>$" }'),
        campaign("plain", features="{}", policy='"pooled"'),
        campaign("large", features=MANY),
    ]
    with Daemon(settings(tmp_path_factory.mktemp("daemon"), *tables)) as daemon:
        yield daemon


@needs_browser
def test_chromium_shows_prices_traffic_and_rejections_and_names_stay_text(daemon):
    sheet = daemon.sheet(NAME)
    daemon.submit([*(report(sheet) for _ in range(1234)), *(report(sheet, arm=7) for _ in range(3))])
    until(lambda: "bad arm" in daemon.http())
    page = rendered(daemon.status_page + "?" + urlencode({"campaign": NAME}))

    assert not {"img", "iframe", "i", "link"} & set(re.findall(r"<(\w+)", re.sub(r'="[^"]*"', "", page)))
    assert len(re.findall("<script", re.sub(r'="[^"]*"', "", page))) == 1
    assert {"table", "polyline", "rect"} <= set(re.findall(r"<(\w+)", page))
    assert all(link == "metrics" or link.startswith("?campaign=") for link in re.findall(r'href="([^"]*)"', page))
    text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
    for expected in (f"{NAME} · Veilprice", FEATURE, VALUE, "<i>$", "27.50", "1,234 were counted", "bad arm 3"):
        assert expected in text
    assert metric(daemon, "reports_total", campaign=NAME, outcome="counted") == 1234


def test_the_page_shows_one_cell_the_most_cells_and_a_pause(daemon):
    assert daemon.http("?campaign=large").count("<small>") == 4096
    assert "Too little signal" in daemon.http("?campaign=plain")
    run("pause", daemon.path, "plain", "--price", "12")
    assert "paused. New visitors are quoted 12.00 USD" in daemon.http("?campaign=plain")


def test_the_page_is_on_loopback_and_answers_nothing_but_its_own_routes(daemon):
    assert daemon.status_page.startswith("http://127.0.0.1:")
    cases = [("?campaign=%00", {}, 404), ("veilprice.db", {}, 404), ("", {"Host": "example.invalid"}, 403)]
    for path, headers, code in cases:
        with pytest.raises(HTTPError) as caught:
            daemon.http(path, **headers)
        assert caught.value.code == code
