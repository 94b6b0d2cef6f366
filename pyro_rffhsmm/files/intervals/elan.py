"""ELAN's own files, .eaf."""

import datetime
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from pyro_rffhsmm.files.intervals.interval import Interval, place_of

_SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f]")


def read_eaf(path: Path) -> list[Interval]:
    """The annotations that have times of their own."""
    parser: Any = ElementTree.XMLPullParser(["start"])
    lines: dict[Element, int] = {}
    try:
        for line, content in enumerate(path.read_bytes().splitlines(keepends=True), 1):
            parser.feed(content)
            lines |= {element: line for _, element in parser.read_events()}
        parser.close()
        root = next(iter(lines))
        times = {own.get("TIME_SLOT_ID"): own.get("TIME_VALUE") for own in root.iter("TIME_SLOT")}
        hints = tuple(own.get("MEDIA_URL", "") for own in root.iter("MEDIA_DESCRIPTOR"))
        intervals = []
        for tier in root.iter("TIER"):
            for own in tier.iter("ALIGNABLE_ANNOTATION"):
                start, stop = (times[own.get(f"TIME_SLOT_REF{n}")] for n in (1, 2))
                if start is not None and stop is not None:
                    label = own.findtext("ANNOTATION_VALUE", "").strip()
                    bounds = int(start) / 1000, int(stop) / 1000
                    place, name = place_of(path, lines[own]), tier.get("TIER_ID", "")
                    intervals.append(Interval(place, *bounds, "seconds", label, "", hints, name))
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is not an ELAN file ({error}). Save it again in ELAN.") from None
    return intervals


def eaf_text(intervals: list[tuple[float, float, str]]) -> str:
    """With one tier; the times are in seconds."""
    now = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
    root = Element("ANNOTATION_DOCUMENT", _SCHEMA, AUTHOR="", DATE=now, FORMAT="3.0", VERSION="3.0")
    SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    order = SubElement(root, "TIME_ORDER")
    tier = SubElement(root, "TIER", LINGUISTIC_TYPE_REF="default-lt", TIER_ID="motion")
    for number, (*bounds, label) in enumerate(intervals, 1):
        own = SubElement(SubElement(tier, "ANNOTATION"), "ALIGNABLE_ANNOTATION")
        own.set("ANNOTATION_ID", f"a{number}")
        for side, seconds in enumerate(bounds, 1):
            slot = f"ts{len(order) + 1}"
            SubElement(order, "TIME_SLOT", TIME_SLOT_ID=slot, TIME_VALUE=f"{1000 * seconds:.0f}")
            own.set(f"TIME_SLOT_REF{side}", slot)
        SubElement(own, "ANNOTATION_VALUE").text = _NOT_IN_XML.sub(" ", label)
    SubElement(root, "LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID="default-lt", TIME_ALIGNABLE="true")
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
