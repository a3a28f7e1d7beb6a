"""Every name, argument, default and field of each release is still there."""

import json
import re
from pathlib import Path

import pytest

from tests.support.interface import interface

TESTS = Path(__file__).parents[1]
RELEASED = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(TESTS.glob("data/*/interface.json"))
}
TODAY = interface()


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in RELEASED for name in RELEASED[r]])
def test_a_released_name_takes_and_has_all_that_it_did(release, name):
    old, new = RELEASED[release][name], TODAY[name]
    assert old.get("values", {}).items() <= new.get("values", {}).items()
    assert set(old.get("members", [])) <= set(new.get("members", []))
    if "positional" in old:
        assert new["positional"][: len(old["positional"])] == old["positional"]
        before, now = ({*each["positional"], *each["keywords"]} for each in (old, new))
        assert before <= now
        assert [added for added in now - before if "=" not in added] == []


def test_the_programs_use_every_released_name():
    program = "".join(path.read_text() for path in TESTS.glob("promises/test_program*.py"))
    short = (name.removeprefix("irjax.") for names in RELEASED.values() for name in names)
    assert [name for name in short if not re.search(rf"\b{name}\b", program)] == []
