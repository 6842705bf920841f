"""Puts real daemons through 1,000 faults while reports stream in, and counts those lost or doubled. Linux only."""

import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import click
import grpc
from tqdm import tqdm

from tests.daemon.faults import NONE, Crowd, Relay, full_disk
from tests.daemon.support import DUPLICATE, settings
from tests.daemons import QUICK_RECONNECT, Daemon
from tests.store.postgres import PostgresServer
from veilprice.v1.aggregator_pb2_grpc import AggregatorStub

SHARES = {
    "SQLite": {"kill": 0.125, "lost_reply": 0.125, "full_disk": 0.3},
    "PostgreSQL": {"kill": 0.125, "lost_reply": 0.125, "database_crash": 0.2},
}
FRAME_BYTES = 4096 + 24


class Rig:
    """One daemon over SQLite, or two replicas over PostgreSQL. Each fault returns only once it has struck."""

    def __init__(self, stack, store):
        enter = stack.enter_context
        self.postgres = enter(PostgresServer()) if store == "PostgreSQL" else None
        server = {"store": f'"{self.postgres.url()}"'} if self.postgres else {}
        folders = [Path(enter(tempfile.TemporaryDirectory())) for _ in range(2 if self.postgres else 1)]
        self.daemons = [enter(Daemon(settings(folder, **server))) for folder in folders]
        self.relay = enter(Relay(self.daemons[0]))
        self.relay_stub = AggregatorStub(enter(grpc.insecure_channel(self.relay.address, QUICK_RECONNECT)))
        self.crowd = Crowd(self.daemons[0].sheet(), [daemon.stub for daemon in self.daemons], most=20_000_000)

    def kill(self):
        random.choice(self.daemons).restart().fetch()

    def lost_reply(self):
        self.relay.to_lose = 1
        while self.relay.to_lose:
            self.crowd.send(self.relay_stub)

    def full_disk(self):
        """The room ends a little past the end of SQLite's log, so that a commit is cut off part-way."""
        with self.daemons[0].path.with_name("veilprice.db-shm").open("rb") as index:
            frames = int.from_bytes(index.read(20)[16:], sys.byteorder)
        with full_disk(self.daemons[0], min(frames, 9000) * FRAME_BYTES + random.randrange(400_000)):
            self.crowd.wait_for_failure()

    def database_crash(self):
        self.postgres.crash()
        self.postgres.start()


def run(store, count):
    faults = [fault for fault, share in SHARES[store].items() for _ in range(round(share * count))]
    random.shuffle(faults)
    with ExitStack() as stack:
        rig = Rig(stack, store)
        with rig.crowd as crowd:
            for fault in tqdm(faults, store, mininterval=5):
                crowd.wait_for_progress(100)
                time.sleep(random.uniform(0, 0.05))
                getattr(rig, fault)()
        damage = crowd.audit(rig.daemons[0])
    print(f"{store}: {len(faults):,} faults, {dict(sorted(Counter(faults).items()))}")
    print(f"  {len(crowd.acknowledged):,} reports acknowledged, {crowd.fates[DUPLICATE]:,} of them as duplicates")
    print(f"  {damage}", flush=True)
    return damage == NONE


@click.command()
@click.option("--faults", default=1000, type=click.IntRange(40, 5000), show_default=True)
def main(faults):
    sound = [run(store, faults) for store in SHARES]
    sys.exit(0 if all(sound) else 1)


if __name__ == "__main__":
    main()
