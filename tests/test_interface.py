"""Every command, flag, config key and choice that a release had is still taken.

A release adds its own to the list: python -m tests.test_interface > tests/fixtures/interface.txt
"""

import typing
from dataclasses import fields
from pathlib import Path

from mbrjax.cli.main import COMMANDS, command_parser
from mbrjax.recipes.work.config import ALL_SECTIONS

RELEASED = Path(__file__).with_name("fixtures") / "interface.txt"


def literals(hint):
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for part in typing.get_args(hint) for choice in literals(part)]


def with_choices(name, choices):
    return [name, *(f"{name}={choice}" for choice in choices or ())]


def interface():
    """Yield a line for each thing that a script can rely on. A section's flags count as one."""
    for name, section in ALL_SECTIONS.items():
        for key in fields(section):
            yield from with_choices(f"{name}.{key.name}", literals(key.type))
    for command in COMMANDS:
        actions = command_parser(command)._actions
        for place, action in enumerate(action for action in actions if not action.option_strings):
            yield from with_choices(f"{command} argument {place + 1}", action.choices)
        for action in actions:
            for flag in action.option_strings:
                section, dot, _ = flag.partition(".")
                yield from with_choices(f"{command} {section}{dot}", action.choices)
                if action.required:
                    yield f"{command} needs {flag}"


def test_nothing_has_gone_and_no_released_command_needs_more():
    then, now = set(RELEASED.read_text().splitlines()), set(interface())
    assert sorted(line for line in then - now if " needs " not in line) == []
    assert (
        sorted(line for line in now - then if " needs " in line and f"{line.split()[0]} --help" in then) == []
    )


if __name__ == "__main__":
    print("\n".join(dict.fromkeys(interface())))
