"""Opens a page in headless Chromium or Firefox."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
needs_browser = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
needs_firefox = pytest.mark.skipif(FIREFOX is None, reason="Firefox is not installed")
BROWSERS = [pytest.param("chromium", marks=needs_browser), pytest.param("firefox", marks=needs_firefox)]
"""The parameters of a fixture that calls `launch`."""

FLAGS = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--hide-scrollbars"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)


def _run(url, *options):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [CHROMIUM, "--headless", *FLAGS, f"--user-data-dir={profile}"]
        command += ["--no-sandbox"] if os.geteuid() == 0 else []
        return subprocess.run([*command, *options, url], capture_output=True, text=True, timeout=120, check=True).stdout


@contextmanager
def chromium():
    """A Playwright browser. It holds this thread's asyncio loop while it is open."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        options = {"executable_path": CHROMIUM, "args": FLAGS, "ignore_default_args": ["--disable-back-forward-cache"]}
        with playwright.chromium.launch(**options) as browser:
            yield browser


def firefox():
    """A browser with the part of Playwright's interface that tests/firefox.py has."""
    from tests.firefox import launch

    return launch(FIREFOX)


def launch(name):
    return {"chromium": chromium, "firefox": firefox}[name]()


def rendered(url):
    """The page's HTML after the browser has parsed it and run whatever it could."""
    return _run(url, "--dump-dom")


def screenshot(url, path, width=1100, height=1400):
    _run(url, f"--screenshot={path}", f"--window-size={width},{height}")
