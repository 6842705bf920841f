"""Lets the audit drive customer_app.py, by the contract in docs/audit.md.

veilprice audit --command "python examples/audit_customer_app.py"
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from customer_app import open_client, visit

OPTIONS = ("campaign", "public_key", "state_dir", "max_epsilon", "total_epsilon", "max_window_seconds")


def do(job: dict[str, Any]) -> None:
    options = {name: job[name] for name in OPTIONS}
    with open_client(job["address"], insecure=True, sheet_timeout_seconds=60, **options) as client:
        client.give_consent()
        for visits in job["rounds"]:
            for each in visits:
                visit(client, each["customer"], each["features"], each["quantity"])
            deadline = time.monotonic() + job["patience_seconds"]
            while (stats := client.stats()).open_visits + stats.queued and time.monotonic() < deadline:
                time.sleep(0.1)


if __name__ == "__main__":
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(do, map(json.loads, sys.stdin)))
