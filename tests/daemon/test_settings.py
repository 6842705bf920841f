"""What `init`, `check` and `serve` accept and refuse."""

import re
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from tests.daemon.support import COUNTED, TOKEN, campaign, edit, failed_start, metric, settings, web
from tests.daemons import report, run
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator import load_settings
from veilprice_aggregator.campaigns import lifecycle
from veilprice_aggregator.daemon import keys
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.store import open_store


def complaint(path):
    result = run("check", path)
    assert result.exit_code == 2
    return result.stderr


def test_init_writes_valid_files_keeps_keys_private_and_never_overwrites(tmp_path):
    run("init", tmp_path)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "is valid, with 1 campaign" in run("check", tmp_path / "veilprice.toml").stdout
    assert [path.stat().st_mode & 0o077 for path in tmp_path.glob("*.key")] == [0, 0]
    assert "nothing was written" in run("init", tmp_path).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "example.invalid", "127.0.0.1.example.invalid"])
def test_an_address_beyond_loopback_needs_tls(tmp_path, host):
    # `check` reads settings just as `serve` does, and binds nothing.
    assert "only a loopback address" in complaint(settings(tmp_path, listen=f'"{host}:50051"'))


@pytest.mark.parametrize(
    ("key", "value", "text"),
    [
        ("listen", '"50051"', "server.listen: must be HOST:PORT"),
        ("listen", '"127.0.0.1:70000"', "server.listen: must be HOST:PORT"),
        ("store", '"mysql://user:SECRET@localhost/db"', "server.store: must be a file's path"),
        ("store", '"host=localhost password=SECRET"', "server.store: must be a file's path"),
        ("store", '"env:VEILPRICE_TEST_UNSET"', "VEILPRICE_TEST_UNSET is not set"),
        ("signing_key", '"missing.key"', "cannot read"),
        ("signing_key", '"veilprice.toml"', "must be a PEM private key"),
        ("signing_key", '"-----BEGIN PRIVATE KEY-----SECRET"', "not the PEM text"),
        ("signing_key", f'"{"SECRET" * 7}a="', "not the key itself"),
        ("signing_key", "[]", "server.signing_key"),
        ("tls", '{ certificate = "veilprice.toml", key = "veilprice.toml" }', "is not a PEM certificate"),
        ("tls", '{ certificate = "tls.crt" }', "server.tls.key: this key is required"),
        ("tls", '"-----BEGIN SECRET"', "server.tls: must be a table"),
        ("apps", '{ shop = { token = "SECRET" } }', "must be 16 or more"),
        ("apps", '{ shop = "SECRET" }', "server.apps.shop: must be a table"),
        ("apps", '["SECRET"]', "server.apps: must be a table"),
        ("apps", f'{{ a = {{ token = "{TOKEN}" }}, b = {{ token = "{TOKEN}" }} }}', "another app has the same token"),
        ("sales_token", '"SECRET"', "server.sales_token: must be 16 or more"),
        ("sales_token", f'["{TOKEN}", "SECRET with a space"]', "server.sales_token: must be 16 or more"),
        ("sales_token", "{ SECRET = 1 }", "server.sales_token: must be text in quotes, or a list"),
        ("sales_token", f'"{TOKEN}"\napps.a.token = "{TOKEN}"', "must differ from server.sales_token"),
        ("sales_token", '"file:~no-such-user/token"', "cannot read"),
        ("web", '{ listen = "0.0.0.0:8443" }', "server.web.listen: without server.tls only a loopback"),
        ("web", "{ origins = [] }", "server.web.listen: this key is required"),
        ("web", web("*"), "must be one site's scheme and host"),
        ("web", web("shop.example"), "must be one site's scheme and host"),
        ("web", web("https://*.example"), "must be one site's scheme and host"),
        ("web", web("https://shop.example:port"), "must be one site's scheme and host"),
        ("web", web("https://shop.example/prices"), 'write "https://shop.example"'),
        ("web", web("https://zürich.example"), "xn--"),
        ("limits", "{ calls = 0 }", "server.limits.calls: must be from 1"),
        ("limits", "{ reports_per_second = nan }", "server.limits.reports_per_second"),
    ],
)
def test_a_bad_server_setting_is_named_and_no_secret_is_repeated(tmp_path, key, value, text):
    message = complaint(settings(tmp_path, **{key: value}))
    assert text in message and "SECRET" not in message and TOKEN not in message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_secret_in_a_file_is_read_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "url").write_text("postgresql:///veilprice\r\n", encoding=encoding)
    server = load_settings(settings(tmp_path, store='"file:url"')).server
    assert server.store_location().text == "postgresql:///veilprice"


def test_origins_are_read_as_browsers_send_them(tmp_path):
    origins = web(" HTTPS://Shop.Example:443/", "http://[::1]:8000", "capacitor://localhost")
    expected = ("https://shop.example", "http://[::1]:8000", "capacitor://localhost")
    assert load_settings(settings(tmp_path, web=origins)).server.web.origins == expected


def test_a_file_past_its_limit_is_refused_unread(tmp_path):
    with (huge := tmp_path / "huge").open("wb") as file:
        file.truncate(2**36)
    assert "the limit of 8 MiB" in complaint(huge)
    for key, value in (("signing_key", '"huge"'), ("sales_token", '"file:huge"'), ("store", '"file:huge"')):
        assert re.search(f"server.{key}: .*the limit of 1 MiB", complaint(settings(tmp_path, **{key: value})))


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("a." * 100_000 + "a = 1", "line 11 is over the limit of 32 dotted parts"),
        ("x = { " + '"\\"" . ' * 100_000 + "a = 1 }", "over the limit of 32 dotted parts"),
        ("".join(f"key{n} = 1\n" for n in range(1020)), "and 1,000 more"),
        ("window_seconds = 0x" + "f" * 5000, "window_seconds: must be"),
        ('sales_token = "SECRET"', "move it under [server]"),
        ("sales = \u201cSECRET\u201d", "left double quotation mark"),
        ('sales =\u00a0"SECRET"', "no-break space"),
        ("```", "remove the backticks"),
    ],
    ids=range(8),
)
def test_a_hostile_or_badly_pasted_line_gets_a_short_message_with_its_cause(tmp_path, line, text):
    message = complaint(settings(tmp_path, campaign() + line))
    assert text in message and "SECRET" not in message and len(message) < 10_000


def test_through_a_link_a_store_is_looked_for_beside_the_link_first(tmp_path):
    (real := tmp_path / "real").mkdir()
    (link := tmp_path / "link.toml").symlink_to(settings(real))
    assert load_settings(link).server.store_location() == tmp_path / "veilprice.db"
    for folder in (real, tmp_path):
        (folder / "veilprice.db").touch()
        assert load_settings(link).server.store_location() == folder / "veilprice.db"


def test_a_certificate_that_grpc_cannot_use_is_refused(tmp_path):
    run("init", tmp_path)
    key, old = Ed25519PrivateKey.generate(), x509.load_pem_x509_certificate((tmp_path / "tls.crt").read_bytes())
    dates = old.not_valid_before_utc, old.not_valid_after_utc
    certificate = x509.CertificateBuilder(old.issuer, old.subject, key.public_key(), 1, *dates).sign(key, None)
    (tmp_path / "tls.crt").write_bytes(certificate.public_bytes(Encoding.PEM))
    (tmp_path / "tls.key").write_bytes(keys.private_pem(key))
    assert "must be an RSA" in complaint(tmp_path / "veilprice.toml")


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("max = 50", "max = 60", "price.max"),
        ("bins = 2", "bins = 3", "features"),
        ('"phone", "desktop"', '"desktop", "phone"', "features"),
        ("epsilon = 1.0", "epsilon = 2.0", "epsilon"),
        ('"lppq"', '"pooled"', "policy"),
    ],
)
def test_a_change_that_would_misread_stored_reports_is_refused_with_advice(tmp_path, old, new, key):
    path = settings(tmp_path)
    with open_store(tmp_path / "veilprice.db") as store:
        lifecycle.enrol(store, load_settings(path).campaigns["pro-plan"], time.time())
        Intake(store).count([report(pb.PriceSheet.FromString(store.sheet("pro-plan", 1)))], time.time())
    edit(path, old, new)
    assert re.search(f"{key} was .* is now .* Set phase = 2", complaint(path))
    assert run("check", path, "--no-store").exit_code == 0


@pytest.mark.slow
def test_the_daemon_refuses_cppq(tmp_path):
    assert "raw data" in failed_start(settings(tmp_path, campaign(policy='"cppq"')))


@pytest.mark.slow
def test_a_reload_adds_a_campaign_and_a_bad_file_changes_nothing(serve):
    daemon = serve()
    first, good = daemon.sheet(), daemon.path.read_text() + campaign("added")
    daemon.submit([report(first)])
    for old, new, text in [
        ("[server]", "[server", "not valid TOML"),
        ("[server]", '[server]\nstore = "other.db"', "server.store needs a restart"),
    ]:
        daemon.path.write_text(good.replace(old, new))
        assert text in daemon.reload()["error"]
    assert metric(daemon, "failures_total", task="reload") == 2
    assert daemon.sheet() == first and "added" not in daemon.http()

    daemon.path.write_text(good)
    assert daemon.reload()["campaigns"] == 2
    assert daemon.sheet() == first
    assert daemon.fates([report(first), report(daemon.sheet("added"))]) == [COUNTED] * 2

    edit(daemon.path, "epsilon", "window_seconds = 60\nepsilon")
    daemon.reload()
    assert (daemon.sheet().version, daemon.sheet().window_seconds) == (2, 60)


def test_stripe_without_a_web_listener_gets_a_warning(tmp_path):
    result = run("check", settings(tmp_path, stripe='{ webhook_secret = "whsec_x" }'))
    assert result.exit_code == 0 and "does nothing without the web listener" in result.stderr
