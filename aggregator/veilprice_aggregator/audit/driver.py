"""The SDK as the audit's subject: a command that reads one job a line, under the contract in docs/audit.md.

It is run by its path and imports only the SDK, so that it starts quickly.
"""

import json
import multiprocessing
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import veilprice

_OPTIONS = ("campaign", "public_key", "state_dir", "max_epsilon", "total_epsilon", "max_window_seconds")


def make_round(client: veilprice.Client, visits: list[dict[str, Any]], patience: float) -> None:
    for visit in visits:
        with suppress(veilprice.VeilpriceError):  # A refused sheet is the right answer to some jobs.
            quote = client.quote(visit["features"], customer=visit["customer"])
            if visit["quantity"]:
                quote.record_purchase(visit["quantity"])
    deadline = time.monotonic() + patience
    while (stats := client.stats()).open_visits + stats.queued and time.monotonic() < deadline:
        time.sleep(0.1)


def do(job: dict[str, Any]) -> None:
    options = {name: job[name] for name in _OPTIONS}
    with veilprice.Client(job["address"], insecure=True, sheet_timeout_seconds=60, **options) as client:
        workers = []
        for number, visits in enumerate(job["rounds"]):
            arguments = client, visits, job["patience_seconds"]
            if number and job["workers"] and "fork" in multiprocessing.get_all_start_methods():
                workers.append(multiprocessing.get_context("fork").Process(target=make_round, args=arguments))
                workers[-1].start()
            else:
                make_round(*arguments)
        for worker in workers:
            worker.join()


def main() -> None:
    jobs = [json.loads(line) for line in sys.stdin]
    if len(jobs) == 1:
        do(jobs[0])  # In the main thread, since it may fork.
        return
    with ThreadPoolExecutor(len(jobs)) as pool:
        running = []
        for job in jobs:
            running.append(pool.submit(do, job))
            time.sleep(0.02)  # Clients that start together would blur each other's timing.
        for each in running:
            each.result()


if __name__ == "__main__":
    main()
