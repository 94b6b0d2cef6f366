"""What has been released keeps working: names, signatures and the command's flags.

``fixtures/interface.txt`` and ``fixtures/flags.txt`` only ever gain lines and optional arguments.
A default may change only if it sets how much work is done.
"""

import argparse
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import pyro_rffhsmm
from pyro_rffhsmm import RFFHSMM, BlockedGibbs, PerformedMotions, datasets, sktime
from pyro_rffhsmm.cli.parser import build_parser

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = (FIXTURES / "interface.txt").read_text().splitlines()
# The modules from which some release let these names be imported, or unpickled.
HOMES = {
    "automatic": "segment",
    "cli": "main",
    "distributions": "HiddenSemiMarkov LinearGaussian",
    "features": "ExactFeatures RandomFourierFeatures",
    "files": "read read_intervals write_intervals",
    "gibbs": "BlockedGibbs",
    "models.features": "ExactFeatures RandomFourierFeatures",
    "models.motion": "MotionModel",
    "models.performed": "PerformedMotions",
    "models.rffhsmm": "RFFHSMM",
    "models.transitions": "hierarchical_transitions sticky_prior",
    "auto.segmenting": "segment",
    "distributions.hsmm": "HiddenSemiMarkov",
    "distributions.linear_gaussian": "LinearGaussian",
    "files.intervals.exporting": "write_intervals",
    "files.intervals.importing": "read_intervals",
    "files.reading": "read",
    "infer.adapting": "adapt",
    "infer.gibbs": "BlockedGibbs",
    "report.page": "write_report",
    "report.panels": "plot_chains plot_durations plot_template plot_transitions",
    "report.style": "class_color",
    "report.timeline": "plot_segmentation",
    "results.result": "Result load",
    "results.stream": "Stream",
    "signals.recordings": "Recordings",
    "util.notes": "NoteWarning",
    "models": "RFFHSMM MotionModel hierarchical_transitions sticky_prior",
    "recordings": "NoteWarning Recordings",
    "report": "write_report",
    "results": "Result compare load",
}


@pytest.fixture(scope="module")
def objects():
    recordings = datasets.gestures(1, 3)
    result = BlockedGibbs(RFFHSMM(2, 15, 20, 30)).run(recordings, 2)
    stream = result.stream()
    return {
        "recordings": recordings,
        "result": result,
        "sktime": sktime,
        "stream": stream,
        "pushed": stream.push(recordings[0]),
        "marginals": result.probabilities()[0],
    }


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_released_names_keep_their_signatures(line, objects):
    path, bracket, arguments = line.partition("(")
    first, *rest = path.split(".")
    member = objects[first] if first in objects else getattr(pyro_rffhsmm, first)
    for name in rest:
        member = getattr(member, name)
    if not bracket:
        return
    released = inspect.signature(
        eval(
            f"lambda {arguments[:-1]}: None", {"torch": torch, "PerformedMotions": PerformedMotions}
        )
    ).parameters
    present = inspect.signature(member).parameters
    for index, (name, old) in enumerate(released.items()):
        assert (present[name].kind, present[name].default) == (old.kind, old.default), name
        assert old.kind is old.KEYWORD_ONLY or list(present)[index] == name
    added = [new for name, new in present.items() if name not in released]
    assert all(new.default is not new.empty for new in added)


def test_every_documented_name_is_in_the_interface_file():
    page = (Path(__file__).parents[1] / "docs/interface.md").read_text()
    listed = {
        name
        for row in re.findall(r"^\| (`.*?) \|", page, re.M)
        for name in re.findall(r"`(\w+)", row)
    }
    pinned = {name for line in RELEASED for name in line.partition("(")[0].split(".")}
    assert len(listed) > 30 and listed | set(pyro_rffhsmm.__all__) <= pinned


def test_every_exported_name_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs/reference.rst").read_text()
    assert set(pyro_rffhsmm.__all__) <= set(re.findall(r"auto\w+:: (\w+)", page))


def test_names_import_from_where_they_did():
    """The imports run in a new process, so that they cannot rely on any earlier import."""
    lines = [f"from pyro_rffhsmm.{home} import {', '.join(HOMES[home].split())}" for home in HOMES]
    lines += [
        "import pyro_rffhsmm as top",
        "assert all(getattr(top, name) is globals()[name] for name in top.__all__)",
    ]
    done = subprocess.run([sys.executable, "-c", "\n".join(lines)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def describe_flags(parser):
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for command, subparser in {"rffhsmm": parser, **commands.choices}.items():
        for action in subparser._actions:
            if action is not commands and action.dest != "help":
                kind = type(action).__name__.strip("_").removesuffix("Action").lower()
                value = getattr(action.type, "__name__", None), action.nargs, action.choices
                default = "required" if action.required else f"default {action.default}"
                name = " ".join(action.option_strings) or action.dest
                yield f"{command} {name}: {kind} {value}, {default}"


def test_the_commands_flags():
    released = set((FIXTURES / "flags.txt").read_text().splitlines())
    present = set(describe_flags(build_parser()))
    assert released <= present
    assert not [flag for flag in present - released if flag.endswith("required")]
