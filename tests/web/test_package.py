"""What is shipped: the committed bundle, and the package that `npm pack` makes."""

import gzip
import json
import re
import shutil
import subprocess

import pytest

from tests.web import node
from veilprice_aggregator.browser_client import bundle

pytestmark = pytest.mark.xdist_group("web")

APP = """
import { Client, type Quote, UnavailableError } from "veilprice";
import type { useQuote } from "veilprice/react";
import { Checkout } from "veilprice/server";

export const shown = (state: ReturnType<typeof useQuote>) => state.loading || state.quote?.items["pro"]?.price;

// @ts-expect-error: maxEpsilon is required.
export const wrong = () => new Client({ url: "https://prices.example", campaign: "plans" });

globalThis.fetch = () => Promise.reject(new TypeError("offline"));
const options = { url: "https://prices.example", campaign: "plans", maxEpsilon: 1 };
const quote: Quote = await new Client({ ...options, fallbackPrice: "29.00" }).quote({ distance: 7 });
const error: unknown = await new Client(options).quote().catch((error: unknown) => error);
console.log(quote.price, quote.ticket, error instanceof UnavailableError);
const checkout = new Checkout({ url: "https://prices.example", campaign: "plans", salesToken: "secret" });
console.log((await checkout.verifyTicket("A").catch((error: unknown) => error)) instanceof UnavailableError);
console.log(Object.keys(await import("veilprice")).join(), Object.keys(await import("veilprice/server")).join());
"""


def test_the_bundle_is_small_and_needs_nothing_else():
    assert len(gzip.compress(bundle())) <= 10_000
    assert [word for word in (b"eval(", b"Function(", b"Math.random") if word in bundle()] == []
    assert bundle().count(b"import") == bundle().count(b"importKey")
    package = json.loads((node.WEB / "package.json").read_text(encoding="utf-8"))
    assert "dependencies" not in package
    assert '"resolved"' not in (node.WEB / "package-lock.json").read_text(encoding="utf-8")


def test_the_manual_names_every_option_and_method():
    declared = (node.WEB / "dist" / "veilprice.d.ts").read_text(encoding="utf-8")
    manual = (node.WEB.parents[1] / "docs" / "browser.md").read_text(encoding="utf-8")
    names = set(re.findall(r"(?m)^    (?:readonly )?(\w+)\??[:(]", declared)) - {"constructor", "name"}
    assert len(names) > 20
    assert [name for name in names if not re.search(rf"`(.* )?{name}\b", manual)] == []


@pytest.mark.slow
def test_the_bundle_is_fresh_and_a_change_to_a_source_makes_it_stale(tmp_path):
    node.tool("esbuild")
    copy = shutil.copytree(node.WEB, tmp_path / "web", ignore=shutil.ignore_patterns("node_modules"))
    (copy / "node_modules").symlink_to(node.WEB / "node_modules")
    node.run("node", "build.js", "--check", cwd=copy)
    source = copy / "src" / "core" / "noise.ts"
    source.write_text(source.read_text(encoding="utf-8").replace("= 1024", "= 2048"), encoding="utf-8")
    ran = subprocess.run(["node", "build.js", "--check"], cwd=copy, env=node.ENVIRONMENT, capture_output=True)
    assert (ran.returncode, b"veilprice.js is stale" in ran.stderr) == (1, True)


@pytest.mark.slow
def test_the_package_installs_type_checks_and_runs_in_another_project_with_no_dom(tmp_path):
    packed = node.run("npm", "pack", "--pack-destination", tmp_path).split()[-1]
    (tmp_path / "package.json").write_text('{ "type": "module" }', encoding="utf-8")
    (tmp_path / "app.ts").write_text(APP, encoding="utf-8")
    node.run("npm", "install", "--offline", "--no-audit", f"./{packed}", cwd=tmp_path)
    node.run(node.tool("tsc"), "--strict", "--module", "nodenext", "app.ts", cwd=tmp_path)
    assert node.run("node", "app.js", cwd=tmp_path).split() == [
        *("29.00", "null", "true", "true"),
        "ArgumentError,Client,SheetError,UnavailableError,VeilpriceError",
        "ArgumentError,Checkout,PriceError,UnavailableError,VeilpriceError",
    ]
