"""The report of a million frames and 20 classes: its size, and its delays in headless Chromium."""

import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

from common import header, row
from selenium import webdriver

from pyro_rffhsmm import datasets, segment, write_report

ACTIONS = {
    "zoom out to everything": "setView(0, numFrames)",
    "zoom in to a tenth": "setView(0, numFrames / 10)",
    "choose a class": "$('class-list').children[3].click()",
    "go to the next doubtful segment": "$('next-doubtful').click()",
    "mark it": "$('mark').click()",
    "rename a class": "renameChosen(chosenName + 'x')",
}
# From the action until the frame after the one that draws it.
TIMED = """
const start = performance.now(), done = arguments[0];
%s;
requestAnimationFrame(() => requestAnimationFrame(() => done(performance.now() - start)));
"""


def write(path: Path) -> None:
    recordings = datasets.gestures(50, 1000, num_classes=20, num_channels=24)
    for table in recordings:
        table.columns = [f"point{n}_{axis}" for n in range(8) for axis in "xyz"]
    result = segment(recordings, 20, mean_duration=20, fps=30, progress=False)
    start = time.perf_counter()
    write_report(result, path, truth=recordings.truth)
    header("frames", "segments", "seconds to write", "MB")
    sizes = (f"{size:,}" for size in (sum(map(len, recordings)), len(result.segments)))
    row(*sizes, f"{time.perf_counter() - start:.1f}", f"{path.stat().st_size / 1e6:.1f}")


def chromium() -> webdriver.Chrome:
    browser, service = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and service):
        sys.exit("This needs chromium and chromedriver on the PATH.")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for argument in ("headless=new", "no-sandbox", "window-size=1366,900"):
        options.add_argument(f"--{argument}")
    return webdriver.Chrome(options, webdriver.ChromeService(service))


def use(path: Path) -> None:
    with chromium() as driver:
        header("action", "ms")
        start = time.perf_counter()
        driver.get(path.as_uri())
        driver.execute_async_script(TIMED % "")
        row("open the page", f"{1000 * (time.perf_counter() - start):.0f}")
        for name, action in ACTIONS.items():
            times = [driver.execute_async_script(TIMED % action) for _ in range(7)]
            row(name, f"{statistics.median(times):.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / "report.html")
        use(Path(folder) / "report.html")
