// Builds dist/. With --check it writes nothing, and fails if what is there is stale.

import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import process from "node:process";
import { gzipSync } from "node:zlib";

import { buildSync } from "esbuild";
import { minify_sync as minify } from "terser";
import ts from "typescript";

const MAX_GZIPPED_BYTES = 10_000;
const BANNER = "// Veilprice\n";

/** Properties that the client may shorten. None is public, stored, or a name that it uses of the platform's. */
const PRIVATE_NAMES = `
  accounts allowed announce answering arm arms assignment baseline bestPrices bigint bins bytes cell choice chunks
  composed controlPerMillion cost count decimals distinctPrices double doubles draw edges each epsilon id integer
  integers invalid isNew knownSales left levels overall paused periodSeconds priceDecimals priceEpsilon priceList prices
  quantityMax quantityMin report revokedBefore save slot slots standIn state stored take terms text texts total
  validUntil values varint visit weight windowSeconds`;

function bundle(entry, options) {
  const common = { bundle: true, format: "esm", target: "es2022", write: false };
  return buildSync({ entryPoints: [entry], ...common, ...options }).outputFiles[0].text;
}

/** Terser's output is 3% smaller than esbuild's own. */
function client() {
  const mangleProps = new RegExp(`^(${PRIVATE_NAMES.trim().split(/\s+/).join("|")})$`);
  const code = bundle("src/index.ts", { minifySyntax: true, mangleProps });
  // These trust that the built-in functions are the standard ones.
  const compress = { passes: 3, hoist_funs: true, unsafe: true, unsafe_arrows: true };
  return BANNER + minify(code, { module: true, ecma: 2022, compress }).code + "\n";
}

/** Another entry of the package. It takes the errors from the client's file, so that each class exists once. */
function entry(name) {
  const code = bundle(`src/${name}.ts`, { external: ["react", "./errors.js"] });
  const types = declare(`src/${name}.ts`);
  const linked = (text) => BANNER + text.replace(/from "\.\/\w+\.js"/g, 'from "./veilprice.js"');
  return { [`dist/${name}.js`]: linked(code), [`dist/${name}.d.ts`]: linked(types) };
}

function declare(path) {
  return ts.transpileDeclaration(readFileSync(path, "utf8"), { fileName: path }).outputText;
}

/** One file, so that it can sit beside a copy of the bundle. */
function declarations(...paths) {
  return paths.map((path) => declare(path).replace(/^import .*\n/gm, "")).join("");
}

function fail(message) {
  process.stderr.write(`${message}\n`);
  process.exitCode = 1;
}

const files = {
  "dist/veilprice.js": client(),
  "dist/veilprice.d.ts": declarations("src/types.ts", "src/errors.ts", "src/client.ts"),
  ...entry("server"),
  ...entry("react"),
};
for (const [path, text] of Object.entries(files)) {
  if (!process.argv.includes("--check")) {
    mkdirSync("dist", { recursive: true });
    writeFileSync(path, text);
  } else if (readFileSync(path, "utf8") !== text) {
    fail(`client_sdk/web/${path} is stale: run 'make web'.`);
  }
}
const size = gzipSync(files["dist/veilprice.js"]).length;
process.stdout.write(`veilprice.js is ${size} bytes gzipped\n`);
if (size > MAX_GZIPPED_BYTES) fail(`That is over the limit of ${MAX_GZIPPED_BYTES}.`);
