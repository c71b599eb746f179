"""From a case file as people save it to its keys and raw values."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.text import open_text
from fraclap_mpi.storage import file_system

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_CHARACTERS = 2**18
COMMA_ADVICE = "a decimal comma or a thousands separator. Write a point and no grouping, as in 1.5."

# What editors and word processors put in unasked.
_TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "–": "-"}
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
# Spellings that TOML refuses, and that can mean only one thing.
_REPAIRS = (
    (r"\b(True|TRUE|False|FALSE)\b", lambda match: match[0].lower()),
    (r"(?<![\w.])\.(?=\d)", "0."),
    (r"(?<=\d)\.(?![\w.])", ".0"),
)


def read_case_text(path: Path) -> str:
    def read() -> str:
        with open_text(path) as file:
            return file.read(MAX_CHARACTERS + 1)

    try:
        text = file_system.attempt("read", path, read)
    except file_system.SystemFault as fault:
        if fault.is_passing:
            raise
        cause = os.strerror(fault.code) if fault.code else "it is no text"
        raise InputError(
            f"Cannot read the case file {path}: {cause}. `fraclap example` writes one."
        ) from None
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{path} is too large for a case file: the limit is {MAX_CHARACTERS:,} characters. "
            'Put arrays in files of their own, as { file = "f.npy" }.'
        )
    return text


def parse_toml(text: str, name: str) -> dict[str, Any]:
    lines = text.split("\n")
    for _ in range(100):
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError(
                f"{name} is nested too deeply. No key needs more than two levels."
            ) from None
        except ValueError as error:
            failure = error
        found = re.search(r"at line (\d+)", str(failure))
        number = int(found[1]) if found else len(lines)
        line = lines[number - 1].translate(_TYPOGRAPHY)
        unquoted = not re.search("[\"']", line.partition("#")[0])
        for pattern, replacement in _REPAIRS:
            if unquoted and line == lines[number - 1]:
                line = re.sub(pattern, replacement, line)
        if line == lines[number - 1]:
            break
        lines[number - 1] = line
    shown = text.split("\n")[number - 1].strip()[:80]
    raise InputError(f"{name}, line {number}: cannot read `{shown}`: {_cause(line, failure)}")


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    """KEY=VALUE pairs from the command line, where text needs no quotes. The last one counts."""
    values = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, as in --set grid.n=256, not '{setting}'.")
        try:
            values[normal_key(key)] = parse_toml(f"value = {text}", "--set")["value"]
        except InputError:
            values[normal_key(key)] = text.strip()
    return values


def line_of(text: str, key: str) -> int | None:
    """The line that sets a dotted key."""
    section = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*\[([^\[\],]+)\]", line):
            section = normal_key(header[1]) + "."
        elif "=" in line and section + normal_key(line.partition("=")[0]) == key:
            return number
    return None


def normal_key(key: str) -> str:
    return re.sub(r"[- ]", "_", str(key).strip().strip("\"'").strip().lower())


def is_number_with_comma(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.]+(,[\d.]+)+([eE][-+]?\d+)?", text.strip()))


def _cause(line: str, error: ValueError) -> str:
    value = line.partition("=")[2].partition("#")[0].strip()
    if is_number_with_comma(value):
        return COMMA_ADVICE
    if "\\" in value:
        return "a backslash in double quotes. Write paths with /."
    if value and value[0] not in "\"'[{" and "overwrite" not in str(error):
        return f'text and expressions need quotes, as in "{value[:60]}".'
    reason = re.sub(r" \(at .*", "", str(error))
    return "the key is set twice. Keep one." if "overwrite" in reason else f"not TOML ({reason})."
