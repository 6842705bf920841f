"""Opens a page in headless Chromium."""

import os
import shutil
import subprocess
import tempfile

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
needs_browser = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


def _run(url, *options):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [
            CHROMIUM,
            *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
            *("--disable-component-update", "--disable-sync", "--hide-scrollbars", f"--user-data-dir={profile}"),
            *(["--no-sandbox"] if os.geteuid() == 0 else []),
        ]
        return subprocess.run([*command, *options, url], capture_output=True, text=True, timeout=120, check=True).stdout


def rendered(url):
    """The page's HTML after the browser has parsed it and run whatever it could."""
    return _run(url, "--dump-dom")


def screenshot(url, path, width=1100, height=1400):
    _run(url, f"--screenshot={path}", f"--window-size={width},{height}")
