"""Validation failures, worded for whoever wrote the file: the key, what is wrong, and what is allowed."""

import difflib
import json
import re
from collections.abc import Callable, Sequence
from typing import TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

T = TypeVar("T")

_WORDING = {
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "list_type": "must be a list",
    "string_type": "must be text in quotes",
    "float_type": "must be a number",
    "decimal_type": "must be a number",
    "decimal_parsing": "must be a number",
    "int_type": "must be a whole number",
}
MAX_PROBLEMS = 20
_SECRET = re.compile("token|secret|password|key|store")


def describe(error: ValidationError, root: type[BaseModel], within: Sequence[str] = ()) -> list[str]:
    """One line for each problem, unknown keys first, since a misspelt key also shows as a missing one.

    `within` is the place, under `root`, of the table that was validated.
    """
    problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    for problem in problems:
        problem["loc"] = (*within, *problem["loc"])
    return shortened(problems, lambda each: f"{dotted(each['loc'])}: {_explain(each, root)}".removeprefix(": "))


def shortened(problems: Sequence[T], line: Callable[[T], str] = str) -> list[str]:
    lines = [line(problem) for problem in problems[:MAX_PROBLEMS]]
    return lines + [f"and {len(problems) - MAX_PROBLEMS:,} more"] * (len(problems) > MAX_PROBLEMS)


def dotted(location: Sequence[int | str]) -> str:
    parts = (str(p) if re.fullmatch(r"[\w-]+", str(p)) else json.dumps(p, ensure_ascii=False) for p in location)
    return ".".join(parts)


def _table_at(root: type[BaseModel], location: Sequence[int | str]) -> type[BaseModel]:
    kind: object = root
    for part in location:
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            kind = kind.model_fields[str(part)].annotation if part in kind.model_fields else None
        elif arguments := get_args(kind):
            kind = arguments[-1] if get_origin(kind) is dict else arguments[0]
        if type(None) in get_args(kind):
            kind = get_args(kind)[0]
    return kind if isinstance(kind, type) and issubclass(kind, BaseModel) else BaseModel


def _explain(problem: ErrorDetails, root: type[BaseModel]) -> str:
    kind, location = problem["type"], problem["loc"]
    if kind == "value_error":
        return str(problem["ctx"]["error"])
    table = _table_at(root, location[:-1])
    fields = {} if table is BaseModel else table.model_fields
    if kind == "extra_forbidden":
        if location[0] != "server" and location[-1] in _table_at(root, ["server"]).model_fields:
            return "unknown key here; move it under [server]"
        allowed = [key for key in fields if key not in ("name", "reference") or location[0] != "campaigns"]
        guesses = difflib.get_close_matches(str(location[-1]).lower(), allowed, n=1)
        guess = f"did you mean {guesses[0]}? " if guesses else ""
        return f"unknown key; {guess}allowed here: {', '.join(allowed) or 'nothing'}"
    field = fields.get(str(location[-1])) if location else None
    if kind == "missing":
        choices = [repr(c) for c in get_args(field.annotation) if isinstance(c, str)] if field else []
        return "this key is required" + (f"; it must be one of {', '.join(choices)}" if choices else "")
    text = _WORDING.get(kind, problem["msg"].replace("Input should", "must"))
    if field and kind in {"greater_than_equal", "less_than_equal"}:
        lows, highs = ([getattr(m, side) for m in field.metadata if hasattr(m, side)] for side in ("ge", "le"))
        if lows and highs and max(-max(lows), min(highs)) < 1e15:
            text = f"must be from {max(lows):,} to {min(highs):,}"
    if any(_SECRET.search(str(part)) for part in location) and location[0] == "server":
        return text
    try:
        return f"{text}, not {repr(problem['input'])[:80]}"
    except ValueError:  # A number with more digits than Python will print.
        return text
