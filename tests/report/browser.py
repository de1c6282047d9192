"""The machine's own Chromium, which Playwright drives."""

import os
import shutil

_QUIET = ("gpu", "quic", "background-networking", "component-update", "sync")


def chromium():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


def launch(playwright, program):
    flags = ["--no-first-run", *(f"--disable-{name}" for name in _QUIET)]
    return playwright.chromium.launch(executable_path=program, args=flags)
