"""BORIS's own projects, .boris."""

import datetime
import json
from pathlib import Path

from pyro_rffhsmm.files.intervals.interval import Interval, paired

STATE = "State event"
NO_SUBJECT = "No focal subject"  # as its exports call an empty one


def read_project(path: Path) -> list[Interval]:
    """Point events come as intervals of no length."""
    points, events = list[Interval](), list[Interval]()
    try:
        project = json.loads(path.read_bytes())
        behaviours = project["behaviors_conf"].values()
        states = {own["code"] for own in behaviours if own["type"].startswith(STATE)}
        for name, observation in project["observations"].items():
            hints = name, *dict(observation.get("file") or {}).get("1", [])
            for number, (time, subject, label, *_) in enumerate(observation["events"], 1):
                place, time = f"{path}, event {number} of {name!r}", float(time)
                tier = str(subject or NO_SUBJECT)
                event = Interval(place, time, time, "seconds", str(label), "", hints, tier)
                (events if label in states else points).append(event)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{path} is not a BORIS project ({error!r:.80}). Export its aggregated events as TSV."
        ) from None
    return points + paired(events)


def project_text(observations: dict[str, list[tuple[float, float, str]]]) -> str:
    """With a live observation for each recording; the times are in seconds.

    BORIS pairs a behaviour's events in order of time, so each stops a millisecond early.
    """
    now = datetime.datetime.now().isoformat(timespec="seconds")
    labels = dict.fromkeys(label for own in observations.values() for *_, label in own)
    blank = dict.fromkeys(["key", "description", "category", "excluded", "coding map"], "")
    behaviours = [{"type": STATE, "code": label, "modifiers": {}, **blank} for label in labels]
    project = {
        "project_format_version": "7.0",
        "project_name": "Segments",
        "project_description": "Found by pyro_rffhsmm",
        "project_date": now,
        "time_format": "s",
        "behaviors_conf": dict(enumerate(behaviours)),
        "behavioral_categories": [],
        "subjects_conf": {},
        "independent_variables": {},
        "coding_map": {},
        "behaviors_coding_map": [],
        "converters": {},
        "observations": {
            name: {
                "type": "LIVE",
                "file": [],
                "date": now,
                "description": "",
                "time offset": 0.0,
                "independent_variables": {},
                "events": [
                    [round(time, 3), "", label, "", ""]
                    for start, stop, label in own
                    for time in (start, max(start, stop - 0.001))
                ],
            }
            for name, own in observations.items()
        },
    }
    return json.dumps(project)
