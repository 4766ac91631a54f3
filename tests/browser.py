"""Opening a report in a real browser."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright
from support import require


@contextmanager
def opened(report):
    """The page, checked for console errors and requests on leaving."""
    require("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, trouble = browser.new_page(), []
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on(
            "request",
            lambda request: request.url.startswith((report.as_uri(), "blob:", "data:")) or trouble.append(request.url),
        )
        page.goto(report.as_uri())
        yield page
        assert trouble == []
