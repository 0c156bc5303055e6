"""What the last release made public stays. Additions pass; removals and changes fail."""

import json
from pathlib import Path

import pytest

from tests.released import surface

RELEASED = json.loads(Path(surface.__file__).with_suffix(".json").read_text(encoding="utf-8"))


def breaks(old, new):
    """Why a call that suited the `old` parameters might not suit the `new`."""
    old, new = ({it.partition("=")[0]: it.partition("=")[2] for it in each} for each in (old, new))
    for name, default in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif default and new[name] != default:
            yield f"the default of {name} was {default}, and is {new[name] or 'gone'}"
    for name, default in new.items():
        if name not in old and not default and not name.startswith("var_"):
            yield f"{name} is new and required"
    before, after = ([it for it in each if it.startswith("positional")] for each in (old, new))
    if after[: len(before)] != before:
        yield "the positional arguments have moved"


@pytest.mark.parametrize("part", ["names", "commands"])
def test_every_call_still_works(part):
    now, found = getattr(surface, part)(), []
    for name, old in RELEASED[part].items():
        if name not in now:
            found.append(f"{name} is gone")
        elif (old is None) != (now[name] is None):
            found.append(f"{name} has changed between an attribute and a function")
        elif old is not None:
            found += [f"{name}: {each}" for each in breaks(old, now[name])]
    assert not found, "\n".join(found)


@pytest.mark.parametrize("run", RELEASED["outputs"])
def test_every_column_and_key_is_still_written(run, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    now = surface.outputs(run)
    for output, old in RELEASED["outputs"][run].items():
        assert [it for it in now[output] if it in old] == old, output


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, d=3, *, e=4, c=2, **more: 0, True),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, see=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_only_additions_pass(new, is_kept):
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert any(breaks(old, surface.parameters(new))) != is_kept
