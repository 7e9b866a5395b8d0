"""One way to work a tab of Chromium, through Playwright, and of Firefox, through Mozilla's Marionette."""

import json
import shutil
import time
from contextlib import contextmanager

import pytest

PATIENCE = 60
IS_IDLE = "main.ariaBusy === 'false' || dialog.open"


class Tab:
    def __getitem__(self, selector):
        return self.each(selector, "textContent")[0]

    def each(self, selector, attribute="textContent"):
        return self.evaluate(f"[...document.querySelectorAll({json.dumps(selector)})].map((each) => each.{attribute})")

    def wait(self, condition=IS_IDLE):
        deadline = time.monotonic() + PATIENCE
        while not self.evaluate(f"Boolean({condition})"):
            assert time.monotonic() < deadline, f"{condition}, with the status {self['#status']!r}"
            time.sleep(0.02)

    def press(self, *keys):
        for key in keys:
            self._press(key)
            self.wait()

    def click(self, selector, text="", *, by="mouse"):
        """The middle of the first one that has this text. `by` may be "touch"."""
        x, y = self.evaluate(
            f"""(() => {{
                const all = [...document.querySelectorAll({json.dumps(selector)})];
                const shown = all.filter((each) => each.checkVisibility());
                const found = shown.find((each) => each.textContent.includes({json.dumps(text)}));
                found.scrollIntoView({{ block: "center" }});
                window.isClicked = false;
                addEventListener("click", () => (window.isClicked = true), {{ once: true }});
                const {{ x, y, width, height }} = found.getClientRects()[0];
                return [x + width / 2, y + height / 2].map(Math.round);
            }})()"""
        )
        self._click(x, y, by)
        self.wait(f"window.isClicked && ({IS_IDLE})")

    def skip_to(self, selector, text):
        for _ in range(60):
            if text in self[selector]:
                return
            self.press("s")
        pytest.fail(f"no place has {text}")

    def open(self, address):
        """Errors of its scripts are then in `problems`."""
        self._go(address)
        self.wait()
        self.evaluate("window.problems = [], addEventListener('error', (event) => problems.push(event.message))")
        return self


class ChromiumTab(Tab):
    def __init__(self, context):
        self.page, self.requests = context.new_page(), []
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("dialog", lambda dialog: dialog.accept())
        self.evaluate, self.type, self.close = self.page.evaluate, self.page.keyboard.insert_text, self.page.close
        self._press = self.page.keyboard.press

    def compose(self, spelt, word):
        """With an input method, in which Enter confirms the word."""
        devtools = self.page.context.new_cdp_session(self.page)
        devtools.send("Input.imeSetComposition", {"text": spelt, "selectionStart": 0, "selectionEnd": 0})
        devtools.send("Input.dispatchKeyEvent", {"type": "rawKeyDown", "key": "Enter", "windowsVirtualKeyCode": 229})
        devtools.send("Input.insertText", {"text": word})

    def _go(self, address):
        self.page.reload() if self.page.url == address else self.page.goto(address)

    def _click(self, x, y, by):
        (self.page.touchscreen.tap if by == "touch" else self.page.mouse.click)(x, y)


class FirefoxTab(Tab):
    _NAMES = {"Enter": "RETURN", "PageDown": "PAGE_DOWN", "PageUp": "PAGE_UP"}  # noqa: RUF012
    _COMPOSE = """
        const method = Cc["@mozilla.org/text-input-processor;1"].createInstance(Ci.nsITextInputProcessor);
        method.beginInputTransactionForTests(window);
        method.setPendingCompositionString(arguments[0]);
        method.appendClauseToPendingComposition(arguments[0].length, method.ATTR_RAW_CLAUSE);
        method.flushPendingComposition();
        method.commitCompositionWith(arguments[1], new KeyboardEvent("", { key: "Enter", code: "Enter", keyCode: 13 }));
    """
    requests = ()

    def __init__(self, firefox):
        self._firefox, self._handle = firefox, firefox.open(type="tab")["handle"]

    def evaluate(self, script):
        return self._front().execute_script(f"return ({script})", sandbox=None)

    def type(self, text):
        self._front().actions.sequence("key", "keyboard").send_keys(text).perform()

    def compose(self, spelt, word):
        with self._front().using_context("chrome"):
            self._firefox.execute_script(self._COMPOSE, [spelt, word])
        self.wait(f"document.activeElement.value?.includes({json.dumps(word)})")

    def close(self):
        self._firefox.switch_to_window(self._front().close()[0])

    def _front(self):
        if self._firefox.window != self._handle:
            self._firefox.switch_to_window(self._handle)
        return self._firefox

    def _go(self, address):
        self._firefox.refresh() if self._front().get_url() == address else self._firefox.navigate(address)

    def _press(self, key):
        from marionette_driver.keys import Keys

        names = [self._NAMES.get(part, part.removeprefix("Arrow")) for part in key.split("+")]
        keys = [getattr(Keys, name.upper()) if len(name) > 1 else name for name in names]
        sequence = self._front().actions.sequence("key", "keyboard")
        for each in keys:
            sequence.key_down(each)
        for each in reversed(keys):
            sequence.key_up(each)
        sequence.perform()

    def _click(self, x, y, by):
        pointer = self._front().actions.sequence("pointer", by, {"pointerType": by})
        pointer.pointer_move(x, y).pointer_down().pointer_up().perform()


@contextmanager
def run_firefox(folder):
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.skip("needs firefox-esr or firefox on the PATH")
    marionette = pytest.importorskip("marionette_driver.marionette")
    firefox = marionette.Marionette(
        bin=program,
        port=0,
        headless=True,
        workspace=str(folder),
        gecko_log=str(folder / "firefox.log"),
        # For the input method.
        app_args=["--remote-allow-system-access"],
        prefs={"dom.ipc.processPrelaunch.enabled": False, "fission.autostart": False},
    )
    try:
        firefox.start_session()
        yield firefox
    finally:
        firefox.cleanup()
        # Closing makes a new profile, which would tidy itself too late, as Python shuts down.
        firefox.instance.profile.restore = False
