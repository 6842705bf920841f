"""One budget over all the campaigns in a folder."""

import sqlite3
from contextlib import closing

import pytest

import veilprice
from tests.sdk.support import NEAR, start_app, stored_bytes

CAMPAIGNS = ["one", "two", "three"]


@pytest.fixture
def clients(aggregator, folder):
    for name in CAMPAIGNS:
        aggregator.publish(10, campaign=name)
    return [aggregator.client(campaign=name, state_dir=folder, overall_epsilon=2) for name in CAMPAIGNS]


def test_it_needs_a_folder(aggregator):
    with pytest.raises(veilprice.ArgumentError, match="needs a state_dir"):
        aggregator.client(overall_epsilon=1)


def test_customers_have_one_each_under_a_hash(clients, folder):
    for customer in ("secret-a", "secret-b"):
        assert [client.quote(NEAR, customer=customer).reported for client in clients] == [True, True, False]
    assert b"secret" not in stored_bytes(folder)
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {0o600}


def test_what_a_campaign_spent_before_counts_at_once_in_that_campaign(aggregator, folder):
    with aggregator.client(state_dir=folder) as client:
        client.quote(NEAR, customer="a")
    assert aggregator.client(state_dir=folder, total_epsilon=5, overall_epsilon=3).budget_left("a") == 2


@pytest.mark.parametrize("harm", ["removed", "garbled", "newer"])
def test_if_its_file_cannot_be_read_nothing_is_spent_and_the_log_says_why(aggregator, clients, folder, harm, caplog):
    clients[0].quote(NEAR, customer="a")
    for client in clients:
        client.close()
    path = folder / "overall.sqlite"
    if harm == "removed":
        path.unlink()
    elif harm == "garbled":
        path.write_bytes(b"garbage" * 1000)
    else:
        with closing(sqlite3.connect(path)) as connection:
            connection.execute("PRAGMA user_version = 2")
    client = aggregator.client(campaign="two", state_dir=folder, overall_epsilon=2)
    assert (client.quote(NEAR, customer="a").reported, client.budget_left("a")) == (False, 0)
    assert client.withdraw_consent("a")
    assert "overall.sqlite" in caplog.text


@pytest.mark.slow
def test_processes_of_several_campaigns_spend_exactly_all_of_it(aggregator, clients, folder):
    body = """
        client = connect(campaign=input(), overall_epsilon=2)
        for customer in range(30):
            client.quote(NEAR, customer=customer)
        client.flush()
        assert "no_state" not in client.stats().unreported
    """
    apps = [start_app(aggregator, folder, body) for _ in range(4)]
    for app, name in zip(apps, [*CAMPAIGNS, "one"], strict=True):
        print(name, file=app.stdin, flush=True)
    for app in apps:
        app.communicate(timeout=120)
        assert app.returncode == 0
    assert len(aggregator.reports) == 60


@pytest.mark.slow
def test_it_follows_a_fork_and_losing_its_log_refunds_no_sent_report(aggregator, folder):
    body = """
        client = connect(overall_epsilon=1)
        client.quote(NEAR, customer="a")
        if not os.fork():
            client.quote(NEAR, customer="b")
            os._exit(0)
        os.wait()
        client.flush()
        os._exit(0)
    """
    with start_app(aggregator, folder, body) as app:
        assert app.wait(120) == 0
    (folder / "overall.sqlite-wal").write_bytes(b"garbage" * 1000)
    aggregator.publish(10, campaign="other")
    client = aggregator.client(state_dir=folder, overall_epsilon=1)
    assert (len(aggregator.reports), [client.budget_left(name) for name in "abc"]) == (2, [0, 0, 1])


@pytest.mark.slow
def test_a_crash_between_its_commit_and_the_campaigns_overcharges(aggregator, clients, folder):
    body = """
        from veilprice._state.ledger import Ledger
        Ledger._store = lambda *_: os._exit(0)
        connect(campaign="one", overall_epsilon=2).quote(NEAR, customer="a")
        sys.exit("it did not crash")
    """
    with start_app(aggregator, folder, body) as app:
        assert app.wait(120) == 0
    assert [client.quote(NEAR, customer="a").reported for client in clients[1:]] == [True, False]
