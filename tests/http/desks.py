"""The enrolment page as a person uses it: by its labels, in Chromium at a phone's width."""

import json
from contextlib import contextmanager
from itertools import count
from unittest.mock import patch

from playwright.sync_api import expect

from stream_alloc.http.gateway import GatewayBackend

WIDTH = 340
_LEAVE = """(width) => {
  sessionStorage.clear();
  const isWide = document.documentElement.scrollWidth > width;
  return [isWide && "it overflows", document.querySelector("main img")?.outerHTML].filter(Boolean);
}"""
expect.set_options(timeout=60_000)


class Desk:
    """One tab. Its timers stand still, so it hears from the server only when a test lets it."""

    def __init__(self, page):
        self.page = page
        self.problem, self.notices = page.locator("#problem"), page.locator("#notices")
        self.headline, self.warnings = page.locator("h2:visible"), page.locator("#warnings")
        self.facts = page.locator("dd:visible")

    def idle(self):
        expect(self.page.locator("body")).to_have_attribute("aria-busy", "false")
        return self

    def field(self, label):
        return self.page.get_by_label(label).locator("visible=true")

    def button(self, name):
        return self.page.get_by_role("button", name=name)

    def press(self, *names):
        """By the keyboard, since a new view ignores taps for a moment."""
        for name in names:
            self.button(name).press("Enter")
            self.idle()
        return self

    def fill(self, **typed):
        """Each keyword is part of a label, with _ for a space."""
        for label, text in typed.items():
            field = self.field(label.replace("_", " ")).first
            if isinstance(text, bool):
                field.set_checked(text)
            elif field.evaluate("field => field.tagName") == "SELECT":
                field.select_option(label=text)
            else:
                field.fill(str(text))
        return self

    def keys(self, *keys):
        for key in keys:
            is_key = key in ("Tab", "Enter", "Space", "ArrowDown", "Shift+Tab")
            self.page.keyboard.press(key) if is_key else self.page.keyboard.type(key)
        return self.idle()

    def wait_a_while(self):
        """Let the page's clock run on, a refresh at a time, until it has asked the server."""
        asked = []
        self.page.once("request", asked.append)
        while not asked:
            self.page.clock.run_for(5000)
        return self

    def reload(self):
        self.page.reload()
        return self.idle()

    def shows(self, headline):
        expect(self.headline).to_have_text(headline)
        return self

    def says(self, words):
        expect(self.page.locator("main")).to_contain_text(words, use_inner_text=True)
        return self

    def text(self):
        return self.page.locator("main").inner_text()

    def treatment(self):
        return self.page.locator(".treatment:not(.stopped) dd:visible").inner_text()

    def enrol(self, subject, **typed):
        return self.fill(Subject=subject, **typed).press("Continue", "Confirm and enrol")

    def dismiss(self):
        self.field("I have noted this").press("Space")
        return self.press("Next subject")

    def look_up(self, subject):
        return self.press("Look up").fill(Subject=subject).press("Find")

    def report(self, subject, **typed):
        return self.press("Outcome").fill(Subject=subject, **typed).press("Record")

    @contextmanager
    def losing_answers(self, route):
        """The server gets each request to this route, and the page gets no answer."""

        def lose(asked):
            asked.fetch()
            asked.abort()

        self.page.route(f"**/{route}", lose)
        yield
        self.page.unroute(f"**/{route}")


class Phone:
    """One tab serves every test, since a new one costs a process."""

    def __init__(self, browser):
        self._context = browser.new_context(
            viewport={"width": WIDTH, "height": 700}, has_touch=True, timezone_id="UTC"
        )
        self._context.set_default_timeout(60_000)
        self._context.clock.install(time="2030-01-01")
        self._context.clock.pause_at("2030-01-02")
        self._faults, self._origin, self._visits = [], "", count()
        self._context.on("weberror", lambda failure: self._faults.append(failure.error))
        self._context.on("request", self._note_stranger)
        self._page = self._context.new_page()

    def visit(self, server, name=None, *, in_new_tab=False):
        """Load the page afresh. Without the query, a browser would only follow the fragment."""
        page, self._origin = self._context.new_page() if in_new_tab else self._page, server.url
        name = server.name if name is None else name
        page.goto(f"{server.url}/?{next(self._visits)}#{name}", timeout=120_000)
        return Desk(page).idle()

    def put_down(self):
        """No page has asked another server, failed, overflowed, or run any user's text."""
        faults, self._faults = self._faults, []
        for page in self._context.pages:
            page.unroute_all()
            faults += page.evaluate(_LEAVE, WIDTH)
            if page != self._page:
                page.close()
        assert not faults

    def _note_stranger(self, request):
        if not request.url.startswith(self._origin):
            self._faults.append(request.url)


def overtaken(backend_type, *events):
    """In the block, someone else sends these events between an arrival's check and its write."""
    enrol = backend_type.enrol

    async def enrol_after_them(backend, body):
        for event in events:
            send = enrol if event["type"] == "arrival" else backend_type.control
            await send(backend, json.dumps(event).encode())
        return await enrol(backend, body)

    return patch.object(backend_type, "enrol", enrol_after_them)


def impatient():
    """In the block, a gateway hardly waits for the rejection of an outcome."""
    report_one = GatewayBackend.report_one

    async def report_in_haste(backend, body):
        with patch.object(backend, "_refusal_seconds", 0.01):
            return await report_one(backend, body)

    return patch.object(GatewayBackend, "report_one", report_in_haste)
