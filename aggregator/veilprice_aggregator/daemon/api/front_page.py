"""What a person sees who opens the web listener, as they must to accept a development certificate."""

BODY = b"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Veilprice is running</title>
<body style="font: 1.1rem/1.5 system-ui, sans-serif; max-width: 34rem; margin: 15vh auto; padding: 0 1rem">
<h1>Veilprice is running</h1>
<p>It works: this browser can reach the server that your shop's pages get their prices from.
You can close this tab and open your shop.</p>
<p>If the shop still shows its fallback price, run <code>veilprice status</code> on your settings file.
It names any site that is missing from <code>server.web.origins</code>.</p>
"""
HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'",
}
