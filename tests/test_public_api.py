"""Pins the public names, signatures and flags. Run this file to add new ones to the list."""

import inspect
from pathlib import Path

import bayescred as bc
from bayescred.cli.arguments import parser

PINNED = Path(__file__).with_name("public_api.txt")
BUILT_BY_USERS = (bc.Portfolio,)


def described(name, thing):
    """One line per fact, so that an addition leaves every old line true."""
    yield name
    if inspect.ismodule(thing):
        for member in thing.__all__:
            if not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        inherited = (
            dir(bc.Result)
            if thing is not bc.Result and issubclass(thing, bc.Result)
            else dir(tuple)
        )
        for member in {*dir(thing), *inspect.get_annotations(thing)} - set(inherited):
            if not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(thing, member, None))
    if (inspect.isroutine(thing) and callable(thing)) or any(
        thing is kind for kind in BUILT_BY_USERS
    ):
        parameters = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
        for place, p in enumerate(parameters):
            where = place if p.kind is p.POSITIONAL_OR_KEYWORD else "keyword"
            yield f"{name}({where}: {p.replace(annotation=p.empty)})"


def public_api():
    lines = set(described("bc", bc))
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions:
            for flag in action.option_strings:
                lines |= {f"bayescred {name} {flag} {c}".strip() for c in action.choices or [""]}
    return lines


def test_nothing_public_is_lost_or_changed():
    assert set(PINNED.read_text(encoding="utf-8").splitlines()) - public_api() == set()


def test_nothing_becomes_public_by_accident():
    assert public_api() - set(PINNED.read_text(encoding="utf-8").splitlines()) == set()


if __name__ == "__main__":
    old = PINNED.read_text(encoding="utf-8").splitlines() if PINNED.exists() else []
    PINNED.write_text("\n".join(sorted({*old, *public_api()})) + "\n", encoding="utf-8")
