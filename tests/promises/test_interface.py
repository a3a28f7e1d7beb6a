"""Every name, argument, default and field of release 0.1.0 is still there."""

import json
import re
from pathlib import Path

import pytest

from tests.support.interface import interface

TESTS = Path(__file__).parents[1]
RELEASED = json.loads((TESTS / "data" / "e175567" / "interface.json").read_text())
TODAY = interface()


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_and_has_all_that_it_did(name):
    old, new = RELEASED[name], TODAY[name]
    assert old.get("values", {}).items() <= new.get("values", {}).items()
    assert set(old.get("members", [])) <= set(new.get("members", []))
    if "positional" in old:
        assert new["positional"][: len(old["positional"])] == old["positional"]
        before, now = ({*each["positional"], *each["keywords"]} for each in (old, new))
        assert before <= now
        assert [added for added in now - before if "=" not in added] == []


def test_the_program_uses_every_released_name():
    program = (TESTS / "promises" / "test_program.py").read_text()
    short = (name.removeprefix("irjax.") for name in RELEASED)
    assert [name for name in short if not re.search(rf"\b{name}\b", program)] == []
