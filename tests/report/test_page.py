"""The report, driven in a headless browser."""

import json
import os
import shutil
import time
import wave

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select

from pyro_rffhsmm import (
    RFFHSMM,
    BlockedGibbs,
    datasets,
    load,
    read,
    read_intervals,
    segment,
    write_report,
)
from pyro_rffhsmm.cli import main

DATA = datasets.gestures(2, 30, num_classes=4, num_channels=4)
POINTS = ["<i>nose_x", "<i>nose_y", "尾_x", "尾_y"]
FILES = ["=a.csv", '<img src=x> "b".csv' if os.name != "nt" else "b.csv"]
HOSTILE = ["</script><b>x", "=1+1", '歩く, "ゆっくり"']
FPS = 20
PATIENCE = 20  # seconds


class Page:
    def __init__(self, driver, downloads):
        self.driver, self.downloads = driver, downloads

    def __getitem__(self, name):
        return self.driver.find_element(By.ID, name)

    def all(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def value(self, expression):
        return self.driver.execute_script(f"return {expression}")

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (self.value(condition) if isinstance(condition, str) else condition()):
            assert time.monotonic() < deadline, condition
            time.sleep(0.02)

    def picture(self, name):
        self.driver.execute_async_script("requestAnimationFrame(arguments[0])")
        return self.value(f"$('{name}').toDataURL()")

    def open(self, path):
        self.driver.get(path.as_uri())
        self.until(self.forget)  # as Chromium at times drops a change to a local file's storage

    def forget(self):
        self.value("(localStorage.clear(), history.replaceState(null, ''))")
        self.driver.refresh()
        return self.value("edits === asFitted")

    def classes(self):
        return [own.text for own in self.all("#class-list .name")]

    def choose(self, name):
        self.all("#class-list button")[self.classes().index(name)].click()

    def rename(self, old, new):
        self.choose(old)
        self["class-name"].send_keys(Keys.CONTROL, "a", Keys.NULL, new, Keys.ENTER)

    def drag(self, start, stop, row):
        """Between two frames, so many pixels above the timeline's lower edge."""
        size = self["timeline"].size
        actions = ActionChains(self.driver, duration=0)
        for frame, button in [(start, actions.click_and_hold), (stop, actions.release)]:
            x = self.value(f"GUTTER + ({frame} - view.start) / framesPerPixel()")
            offset = round(x - size["width"] / 2), size["height"] // 2 - row
            actions.move_to_element_with_offset(self["timeline"], *offset)
            button()
        actions.perform()

    def select(self, start, stop):
        """By a drag along a band, which is as exact as a pixel."""
        self.drag(start, stop, row=22)
        found = self.value("[selection.start, selection.stop]")
        assert found == pytest.approx([start, stop], abs=1)
        return found

    def save(self, button="save", name="corrections.csv"):
        path = self.downloads / name
        self[button].click()
        self.until(lambda: path.exists() and path.stat().st_size)
        return path

    def advice(self, saved):
        """The options that the page says to fit with."""
        words = self["message"].text.splitlines()[-1].split()
        return [saved if word == saved.name else word for word in words]

    def requests(self):
        events = [
            json.loads(own["message"])["message"] for own in self.driver.get_log("performance")
        ]
        sent = [own["params"] for own in events if own["method"] == "Network.requestWillBeSent"]
        return [own["request"]["url"] for own in sent if own["documentURL"].startswith("file:")]


@pytest.fixture(scope="module")
def driver():
    names = ("chromium", "chromium-browser", "google-chrome")
    browser, service = (
        next(filter(None, map(shutil.which, names)), None),
        shutil.which("chromedriver"),
    )
    if not (browser and service):
        pytest.skip("needs Chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for argument in ("headless=new", "no-sandbox", "mute-audio", "window-size=1366,900"):
        options.add_argument(f"--{argument}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")  # for the browser's own errands
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(service)) as driver:
        yield driver


@pytest.fixture
def page(driver, tmp_path):
    """Whatever a test does, the page logs nothing and fetches nothing but itself."""
    behaviour = {"behavior": "allow", "downloadPath": str(tmp_path)}
    driver.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
    page = Page(driver, tmp_path)
    yield page
    assert driver.get_log("browser") == []
    fetched = [url for url in page.requests() if not url.startswith(("data:", "blob:"))]
    assert fetched and all(url.startswith("file:") and url.endswith(".html") for url in fetched)


def fit(folder, out, *options):
    command = ["fit", folder / "takes", "--fps", FPS, "--out", out, *options]
    assert main([*map(str, command)]) == 0
    return load(out / "model.pt")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    (folder / "takes").mkdir()
    for name, table in zip(FILES, DATA, strict=True):
        table.set_axis(POINTS, axis=1).to_csv(folder / "takes" / name, index=False)
    fit(folder, folder / "out", "--classes", 4, "--mean-duration", 20, "--chains", 2)
    return folder


def test_look_correct_save_and_fit_again(page, fitted, tmp_path):
    page.open(fitted / "out/report.html")
    assert page["findings"].text.startswith("Found 4 motions in 2 recordings")

    before, size = page.picture("timeline"), page.value("view.stop - view.start")
    page["zoom-in"].click()
    assert page.value("view.stop - view.start") == size / 2 and page.picture("timeline") != before
    start = page.value("view.start")
    page.drag(start + 100, start + 40, row=120)
    assert page.value("view.start") == pytest.approx(start + 60, abs=1)

    page.choose("class 1")
    assert [own.text.split()[0] for own in page.all("#class-body h3")[:2]] == ["Typical", "Most"]
    page.all(".segments button")[0].click()
    assert page.value("selection.label") == 1 and page["play"].text == "Pause"
    still = page.picture("figure")
    page.until(lambda: page.picture("figure") != still)
    page["play"].click()
    assert page.value("!isPlaying && selection.start <= playhead && playhead < selection.stop")

    for label, name in enumerate(HOSTILE):
        page.rename(f"class {label}", name)
    page.choose("class 3")
    Select(page["merge"]).select_by_value(HOSTILE[2])
    page["next-doubtful"].click()
    doubtful = page.value("selection")
    assert doubtful["margin"] == page.value(
        "Math.min(...segments.filter(isInDoubt).map(s => s.margin))"
    )
    page["mark-name"].send_keys("@new", Keys.ENTER)
    Select(page["recording"]).select_by_index(1)
    first = page.value("recordings[1].start")
    start, stop = page.select(first + 100, first + 122)
    page["mark-name"].send_keys(HOSTILE[1])
    page["mark"].click()

    page.driver.refresh()
    assert page.classes() == [*HOSTILE, "@new"] and not page.all("b, img, i:not(.swatch)")
    assert HOSTILE[0] in page["usage"].text and HOSTILE[0] in page["transitions"].text
    marks = page.value("edits.marks")
    assert {"start": start, "stop": stop, "name": HOSTILE[1]} in marks
    assert {"start": doubtful["start"], "stop": doubtful["stop"], "name": "@new"} in marks

    saved = page.save()
    assert {"'=1+1", "'@new", HOSTILE[0], HOSTILE[2]} == set(pd.read_csv(saved)["name"])
    again = fit(fitted, tmp_path / "again", *page.advice(saved))
    assert again.model.num_classes == 5  # the merged class has kept both its templates
    found = np.array(again.class_names)[np.concatenate(again.labels)]
    for own in marks:
        assert set(found[own["start"] : own["stop"]]) == {own["name"]}
    old = np.concatenate(load(fitted / "out/model.pt").labels)
    assert pd.crosstab(old, found).idxmax(axis=1).tolist() == [*HOSTILE, HOSTILE[2]]

    page.open(tmp_path / "again/report.html")  # in which the names come from the file
    assert sorted(page.classes()) == sorted([*HOSTILE, "@new"]) and not page.all("b")
    assert page.value(f"stretchAt(edits.marks, {first + 110}).name") == HOSTILE[1]
    page.value("mark({ start: 0, stop: numFrames }, null)")
    assert not page.value("corrections().some((own) => overlaps(givenMarks, own.start, own.stop))")


def test_a_mark_replaces_what_it_covers_and_can_be_undone(page, fitted, tmp_path):
    page.open(fitted / "out/report.html")
    expected = np.full(100, None)
    for frames, name in [((10, 90), "a"), ((30, 50), "b")]:
        expected[slice(*page.select(*frames))] = name
        page["mark-name"].send_keys(name, Keys.ENTER)
    labels = np.concatenate(read_intervals(page.save(), read(fitted / "takes")))
    assert labels[9:91].tolist() == expected[9:91].tolist()
    old = np.concatenate(load(fitted / "out/model.pt").labels)
    everything = np.array([f"class {label}" for label in old], dtype=object)
    everything[:100] = np.where(pd.isna(expected), everything[:100], expected)
    saved = page.save("save-all", "all_intervals.csv")
    again = fit(fitted, tmp_path / "again", *page.advice(saved))
    assert np.array(again.class_names)[np.concatenate(again.labels)].tolist() == everything.tolist()
    page["unmark"].click()
    assert page.classes()[4:] == ["a"]
    page["undo"].click()
    assert page.classes()[4:] == ["a", "b"]


def test_the_next_click_or_key_does_what_it_says(page, fitted):
    page.open(fitted / "out/report.html")
    page["class-name"].send_keys(Keys.CONTROL, "a", Keys.NULL, "first")
    page.choose("class 2")  # with no Enter before it
    assert page.classes()[0] == "first" and page.value("chosenName") == "class 2"
    page["merge"].send_keys(Keys.DOWN)
    ActionChains(page.driver).send_keys(Keys.DOWN, Keys.RIGHT).perform()
    assert len(page.classes()) == 3
    page.select(300, 350)
    page["mark-name"].send_keys("new")
    page["mark"].click()
    ActionChains(page.driver).send_keys(" ").perform()
    assert page.value("[isPlaying, edits.marks[0].name]") == [True, "new"]
    page.driver.refresh()
    page["undo"].click()
    page.driver.switch_to.alert.dismiss()
    assert page.classes() == ["first", "class 1", "class 3", "new"]


def test_a_reload_takes_the_newer_copy_of_the_edits(page, fitted):
    page.open(fitted / "out/report.html")
    page.rename("class 0", "older")
    older = page.value("localStorage.getItem(storageKey)")
    page.rename("older", "newer")
    store_older = f"localStorage.setItem(storageKey, {json.dumps(older)})"
    for failure in ("localStorage.clear()", store_older):
        page.value(failure)
        page.driver.refresh()
        assert page.classes()[0] == "newer"
    page.value(f"({store_older}, history.replaceState(null, ''))")  # as in another tab
    assert page.value("storedEdits().names[0]") == "older"


def test_a_local_file_plays_in_step(page, fitted, tmp_path):
    """A sound stands for the video, as Python can write one."""
    with wave.open(str(tmp_path / "film.wav"), "wb") as sound:
        sound.setparams((1, 1, 8000, 0, "NONE", ""))
        sound.writeframes(bytes([128]) * 8000 * 40)
    page.open(fitted / "out/report.html")
    page.all("#playback summary")[0].click()
    page["video-offset"].send_keys(Keys.CONTROL, "a", Keys.NULL, "3")
    page["video-file"].send_keys(str(tmp_path / "film.wav"))
    page.until("$('video').readyState > 0")
    start, _ = page.select(200, 500)
    assert page.value("$('video').currentTime") == pytest.approx(3 + start / FPS)
    page["play"].click()
    page.until("playhead > 205 && !$('video').paused")
    page["play"].click()
    assert page.value("$('video').currentTime") == pytest.approx(3 + page.value("playhead") / FPS)


def test_rhythms_with_gaps_and_no_rate(page, tmp_path):
    """Two tones with no set phase have flat templates, and the page shows their spectra first."""
    random, steps = np.random.default_rng(0), np.arange(80)
    tones = [(0.1, 1.0), (0.35, 3.0)] * 15
    values = np.concatenate(
        [size * np.sin(2 * np.pi * (rate * steps + random.random())) for rate, size in tones]
    )
    values += 0.05 * random.normal(size=len(values))
    values[500:520] = np.nan
    known = np.repeat(["slow", "fast", "slow", "fast"], 80).tolist() + [None] * 26 * 80
    write_report(segment(values, 2, mean_duration=80, labels=known), tmp_path / "report.html")
    page.open(tmp_path / "report.html")
    assert not page["figure"].is_displayed()
    assert "share no shape" in page.all("#class-body h3")[0].text
    peaks = [(np.argmax(own["decibels"]) + 1) / 96 for own in page.value("fit.classes")]
    assert peaks == pytest.approx([0.35, 0.1], abs=1 / 96)


@pytest.mark.slow
def test_a_million_frames_in_short_segments(page, tmp_path):
    recordings = datasets.gestures(10, 5000, num_classes=20, num_channels=16)
    sampler = BlockedGibbs(RFFHSMM(20, 8, 10, 12))
    result = sampler.run(recordings, 1, search=False)
    write_report(result, tmp_path / "report.html", truth=recordings.truth)
    assert (tmp_path / "report.html").stat().st_size < 15e6
    page.open(tmp_path / "report.html")
    page["next-doubtful"].click()
    page["mark"].click()
    assert page.value("[numFrames > 990000, fit.classes.length, edits.marks.length]") == [
        True,
        20,
        1,
    ]
