"""What apps really pass is read as what it plainly means, or refused at once with the cause."""

import copy
import dataclasses
import enum
import json
import math
import pickle
import ssl
import unicodedata
import uuid
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

import veilprice
from tests.daemons import Daemon, run
from tests.sdk.support import NEAR, connect, visit

ZURICH = "Zürich"
Place = enum.Enum("Place", {"HOME": ZURICH, "AWAY": 7})


class Hostile:
    def __getattribute__(self, name):
        raise RuntimeError


def prices(aggregator, name, values):
    client = aggregator.client()
    return [client.quote({name: value}, customer=n).price for n, value in enumerate(values)], client.stats()


def test_a_number_may_come_in_any_plain_form(aggregator):
    aggregator.publish([10, 20, 30], features={"km": [5, 20]})
    forms = [
        "7",
        " 7.0\n",
        "+7e0",
        b"7",
        Decimal(7),
        Fraction(15, 2),
        np.int8(7),
        np.float32(7),
        np.array(7),
        Place.AWAY,
    ]
    found, stats = prices(aggregator, "km", forms)
    assert (found, stats.invalid_features) == ([20] * len(forms), {})


def test_a_category_may_come_in_any_plain_form(aggregator):
    aggregator.publish([10, 20, 30, 40], features={"at": ["none", ZURICH, "7", "true"]})
    cities = [unicodedata.normalize("NFD", ZURICH), ZURICH.encode(), Place.HOME, np.str_(ZURICH)]
    found, stats = prices(aggregator, "at", [*cities, 7, 7.0, np.int64(7), True, np.True_])
    assert (found, stats.invalid_features) == ([20] * 4 + [30] * 3 + [40] * 2, {})


@pytest.mark.parametrize("bins", [[5, 20], ["a", "b", "c"]])
def test_no_value_raises_and_each_invalid_one_is_counted(aggregator, bins):
    aggregator.publish([10, 20, 30], features={"x": bins})
    values = ["", "7,5", "1_0", "nan", "9" * 10**6, "\ud800", b"\xff", [7], {}, np.ones(2), math.nan, Hostile()]
    found, stats = prices(aggregator, "x", values)
    assert (set(found), stats.invalid_features, stats.open_visits) == ({10}, {"x": len(values)}, len(values))


def test_features_are_any_mapping_and_nothing_else(aggregator):
    client = aggregator.client()
    assert client.quote(MappingProxyType(NEAR), customer="a").price == 20
    for features in (SimpleNamespace(**NEAR), list(NEAR.items()), json.dumps(NEAR)):
        with pytest.raises(veilprice.ArgumentError, match="features must be a mapping"):
            client.quote(features, customer="b")
    assert client.budget_left("b") == 1


@pytest.mark.parametrize(
    "forms",
    [
        [42, "42", b"42", np.int64(42), bytearray(b"42"), memoryview(b"42")],
        [uuid.UUID(int=7), str(uuid.UUID(int=7))],
        [0, "0"],
        ["\udcff", "\udcff"],
    ],
)
def test_one_customer_in_several_forms_has_one_budget(aggregator, forms):
    visit(client := aggregator.client(), forms)
    assert client.stats().open_visits == 1


@pytest.mark.parametrize("customer", [None, "", b"", 1.5, True, ("a", 1), object()])
def test_a_customer_needs_a_key(aggregator, customer):
    with pytest.raises(veilprice.ArgumentError, match="customer"):
        aggregator.client().quote(NEAR, customer=customer)


@pytest.mark.parametrize("quantity", [1, True, np.True_, np.int64(1), np.array(1.0), Decimal(1), Fraction(1)])
def test_a_quantity_may_be_any_kind_of_number(aggregator, quantity):
    client = aggregator.client()
    assert client.quote(NEAR, customer="a").record_purchase(quantity)
    assert client._ledger.look(b"a").entry.visit.quantity == 1


@pytest.mark.parametrize(
    "address",
    [
        "grpc://host:1/",
        "https://host",
        "host:1/",
        "host:port",
        "host:0",
        "host:70000",
        ":1",
        "a b:1",
        "",
        None,
        ("h", 1),
    ],
)
def test_what_is_no_address_is_refused_at_once(address):
    with pytest.raises(veilprice.ArgumentError, match="address"):
        connect(address)


@pytest.mark.parametrize("form", [" {}\n", "dns:///{}", "ipv4:{}"])
def test_an_address_may_have_spaces_around_it_or_one_of_grpcs_own_forms(aggregator, form):
    with connect(form.format(aggregator.address)) as client:
        assert client.quote(NEAR, customer="a").price == 20


@pytest.mark.slow
def test_a_private_authority_may_be_given_in_any_usual_form(tmp_path, monkeypatch):
    assert run("init", tmp_path / "shop").exit_code == 0
    settings, path = tmp_path / "shop/veilprice.toml", tmp_path / "shop/tls.crt"
    settings.write_text(settings.read_text().replace(":50051", ":0"))
    pem = path.read_text()
    for name in ("SSL_CERT_FILE", "SSL_CERT_DIR", "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))

    def works(**options):
        with connect(daemon.address, campaign="pro-plan", insecure=False, fallback_price=1, **options) as client:
            return client.quote(NEAR, customer="a").reported

    with Daemon(settings) as daemon:
        assert not works()
        for form in (path, "~/shop/tls.crt", pem, pem.replace("\n", "\\n"), ssl.PEM_cert_to_DER_cert(pem)):
            assert works(root_certificates=form)
        for name, value in (("SSL_CERT_FILE", path), ("SSL_CERT_DIR", path.parent)):
            with monkeypatch.context() as patch:
                patch.setenv(name, str(value))
                assert works()
        with pytest.raises(veilprice.ArgumentError, match="no PEM certificate"):
            works(root_certificates=path.with_name("signing.pub"))


def test_a_public_key_may_be_given_in_any_usual_form(aggregator, tmp_path):
    key = Ed25519PublicKey.from_public_bytes(aggregator.public_key)
    pem = key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    (path := tmp_path / "signing.pub").write_bytes(pem)
    rotation = [Ed25519PrivateKey.generate().public_key(), pem]
    for form in (key, pem, pem.decode(), path, str(path), aggregator.public_key.hex(), rotation):
        assert aggregator.client(public_key=form).quote(NEAR, customer="a").price == 20


@pytest.mark.parametrize(
    "options",
    [
        *({"max_epsilon": value} for value in (0, 1e-320, 21, math.nan, "1", True)),
        *({"total_epsilon": value} for value in (-1, math.nan, math.inf)),
        *({"fallback_price": value} for value in (-1, math.nan, "free")),
        *({"public_key": value} for value in ([], "no/such/file", b"short", 5)),
        *({"features": value} for value in ("device", [7], 5)),
        *({"max_prices": value} for value in (0, 2.5, "4", True)),
        {"state_dir": ""},
        {"campaign": ""},
        {"consent": "false"},
        {"token": "two words"},
        {"budget_period_seconds": 0},
        {"root_certificates": b"not PEM", "insecure": False},
    ],
)
def test_a_bad_argument_is_named(aggregator, options):
    with pytest.raises(veilprice.ArgumentError, match=next(iter(options))):
        aggregator.client(**options)


def test_a_quote_is_plain_data(aggregator):
    client = aggregator.client()
    quote = client.quote(NEAR, customer="secret-name")
    stored, fields = pickle.dumps(quote), dataclasses.asdict(quote)
    assert pickle.loads(stored) == quote == veilprice.Quote(**fields)
    assert (b"secret" in stored, json.loads(json.dumps(fields, default=str))["price"]) == (False, "20.00")
    assert copy.deepcopy(quote).record_purchase()
    with pytest.raises(veilprice.ArgumentError, match=r"client\.record_purchase"):
        pickle.loads(stored).record_purchase()
    with pytest.raises(dataclasses.FrozenInstanceError):
        quote.price = 1
    assert pickle.loads(pickle.dumps(client.stats())).open_visits == 1
    with pytest.raises(TypeError, match="one in each process"):
        pickle.dumps(client)
