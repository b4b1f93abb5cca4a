"""The public Python interface. A line may be added here, and none may change or go."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PINNED = Path(__file__).with_name("public_api.txt").read_text().splitlines()


def listed_as_public():
    """Reads the table of the architecture page."""
    section = (ROOT / "docs/architecture.md").read_text().partition("## The public interface")[2]
    rows = re.findall(r"^\| `([\w.]+)` \| (.*?) \|", section, re.MULTILINE)
    return {(module, name) for module, names in rows for name in re.findall(r"`(\w+)`", names)}


def parameters(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [("*" if each.kind is each.KEYWORD_ONLY else "") + each.name for each in found]


@pytest.mark.parametrize("line", PINNED)
def test_a_released_name_keeps_its_place_and_its_parameters(line):
    """A line is the module, the name, and the parameters; a star marks one that is keyword-only."""
    module, name, *pinned = line.split()
    thing = importlib.import_module(module)
    for part in name.split("."):
        thing = getattr(thing, part)
    found = parameters(thing)
    positional = [each for each in pinned if each[0] != "*"]
    assert found[: len(positional)] == positional
    assert {each.lstrip("*") for each in pinned} <= {each.lstrip("*") for each in found}


def test_the_list_in_the_manual_is_the_pinned_one():
    pinned = {(module, name) for module, name, *_ in map(str.split, PINNED) if "." not in name}
    assert listed_as_public() == {each for each in pinned if each[0] != "packets.scapy"}
    layers = importlib.import_module("packets.scapy").__all__
    assert {name for module, name in pinned if module == "packets.scapy"} == set(layers)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_imports_only_pinned_names(page):
    imports = re.findall(r"from ((?:qosd|emulation|packets)[\w.]*) import ([\w, ]+)", page.read_text())
    shown = {(module, name.strip()) for module, names in imports for name in names.split(",")}
    assert shown <= {tuple(line.split()[:2]) for line in PINNED}
