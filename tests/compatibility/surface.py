"""Lists the public surface of whichever Veilprice is importable, as JSON.

To pin a release: `python tests/compatibility/surface.py > tests/compatibility/surfaces/COMMIT.json`.
"""

import importlib
import inspect
import json

import click

MODULES = [
    "veilprice",
    "veilprice.testing",
    "veilprice_aggregator",
    "veilprice_aggregator.audit",
    "veilprice_aggregator.central",
    "veilprice_aggregator.simulation",
    "veilprice_aggregator.simulation.history",
]


def arguments(function):
    """For each argument: its name, its kind, and whether it must be given."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, p.default is p.empty and not p.kind.name.startswith("VAR_")] for p in parameters]


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("veilprice")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    special = {"__enter__", "__exit__", "__aenter__", "__aexit__"}
    return sorted(name for name in names if name in special or not name.startswith(("_", "model_")))


def python_names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if callable(value) else None
            if inspect.isclass(value):
                for member in members(value):
                    method = getattr(value, member, None)
                    found[f"{path}.{member}"] = arguments(method) if inspect.isroutine(method) else None
                if issubclass(value, Exception):
                    found |= {f"{path} is a {base.__name__}": None for base in value.__mro__[1:-2]}
    return found


def commands():
    from veilprice_aggregator.cli import main

    found, context = {}, click.Context(main)
    for name in main.list_commands(context):
        parameters = main.get_command(context, name).params
        found[f"veilprice {name}"] = [
            [str(place), "POSITIONAL_ONLY", argument.required]
            for place, argument in enumerate(p for p in parameters if isinstance(p, click.Argument))
        ] + [
            [flag, "KEYWORD_ONLY", option.required]
            for option in parameters
            if isinstance(option, click.Option)
            for flag in (*option.opts, *option.secondary_opts)
        ]
    return found


def wire():
    from veilprice.v1.aggregator_pb2 import DESCRIPTOR

    names = [
        f"{field.full_name} = {field.number}, of type {field.type}"
        for message in DESCRIPTOR.message_types_by_name.values()
        for field in message.fields
    ]
    names += [f"{v.name} = {v.number}" for enum in DESCRIPTOR.enum_types_by_name.values() for v in enum.values]
    names += [method.full_name for service in DESCRIPTOR.services_by_name.values() for method in service.methods]
    return dict.fromkeys(names)


def settings_keys():
    from veilprice_aggregator import Settings

    tables = Settings.model_json_schema()["$defs"]
    return {f"settings {table}.{key}": None for table, schema in tables.items() for key in schema.get("properties", ())}


def surface():
    return python_names() | commands() | wire() | settings_keys()


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()) + "\n}")
