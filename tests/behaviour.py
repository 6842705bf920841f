"""The behaviour cases that every client passes. docs/protocol.md describes the file."""

import json
from pathlib import Path

import pytest
from google.protobuf.json_format import ParseDict

from veilprice.v1 import aggregator_pb2 as pb

CASES = json.loads((Path(__file__).parents[1] / "proto/veilprice/v1/behaviour_cases.json").read_text(encoding="utf-8"))
FEATURES = CASES["features"]
_DAY = 86_400


def choices(has=()):
    """Parametrises `case`, with its defaults filled in, for a client that `has` these abilities."""
    defaults = CASES["choice_defaults"]
    filled = [
        defaults | case | {key: defaults[key] | case.get(key, {}) for key in ("standing", "expect")}
        for case in CASES["choices"]
    ]
    return _each(filled, has)


def stories(has=()):
    return _each([case | {"options": CASES["story_options"] | case["options"]} for case in CASES["stories"]], has)


def sheet_bytes(name, changes):
    return ParseDict(CASES["sheets"][name] | changes, pb.PriceSheet()).SerializeToString()


def published(step, version, now):
    """The sheet of a story's `publish` step. Versions count from 1, and `now` is the aggregator's time."""
    issued_at = int(now) + step.get("ahead", 0)
    dates = {"issued_at": issued_at, "valid_until": issued_at + 7 * _DAY, "reports_until": issued_at + 90 * _DAY}
    return sheet_bytes(step["publish"], {"version": version} | dates | step.get("changes", {}))


def _each(cases, has):
    fitting = [case for case in cases if set(case.get("needs", ())) <= set(has)]
    return pytest.mark.parametrize("case", fitting, ids=lambda case: case["name"])
