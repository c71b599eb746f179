"""Reading and parsing the TOML of a case file, with repairs for common slips of the keyboard."""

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

# The plain form of each character that editors and word processors put in unasked.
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
    """Read a case file's text, or raise an `InputError` if it is unreadable or too large."""

    def read() -> str:
        """Read just enough to tell whether the file exceeds the limit."""
        with open_text(path) as file:
            return file.read(MAX_CHARACTERS + 1)

    try:
        text = file_system.with_retries("read", path, read)
    except file_system.FileSystemError as fault:
        if fault.is_transient:
            raise
        cause = os.strerror(fault.code) if fault.code else "it is no text"
        message = f"Cannot read the case file {path}: {cause}. `fraclap example` writes one."
        raise InputError(message) from None
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{path} is too large for a case file: the limit is {MAX_CHARACTERS:,} characters. "
            'Put arrays in files of their own, as { file = "f.npy" }.'
        )
    return text


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Parse TOML, repairing each rejected line that has only one possible meaning.

    `name` is the file's name, for messages.
    """
    lines = text.split("\n")
    for _ in range(100):
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            message = f"{name} is nested too deeply. No key needs more than two levels."
            raise InputError(message) from None
        except ValueError as error:
            failure = error
        # Before Python 3.14, tomllib gives the line only in its message.
        found = re.search(r"at line (\d+)", str(failure))
        number = int(found[1]) if found else len(lines)
        line = _repaired(lines[number - 1])
        if line == lines[number - 1]:
            break
        lines[number - 1] = line
    shown = text.split("\n")[number - 1].strip()[:80]
    raise InputError(f"{name}, line {number}: cannot read `{shown}`: {_explain(line, failure)}")


def _repaired(line: str) -> str:
    """Return a line after the first repair that changes it, or unchanged if none applies."""
    plain = line.translate(_TYPOGRAPHY)
    if plain != line or re.search("[\"']", line.partition("#")[0]):  # quoted text is left alone
        return plain
    repairs = (re.sub(pattern, replacement, line) for pattern, replacement in _REPAIRS)
    return next((repair for repair in repairs if repair != line), line)


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    """Parse the KEY=VALUE pairs of --set, where text needs no quotes. The last for a key wins."""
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
    """Find the number of the line that sets a dotted key, or return None."""
    section = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if header := re.match(r"\s*\[([^\[\],]+)\]", line):
            section = normal_key(header[1]) + "."
        elif "=" in line and section + normal_key(line.partition("=")[0]) == key:
            return number
    return None


def normal_key(key: str) -> str:
    """Normalise a key's spelling: lower case, no quotes, and _ for hyphens and spaces."""
    return re.sub(r"[- ]", "_", str(key).strip().strip("\"'").strip().lower())


def is_number_with_comma(text: str) -> bool:
    """Whether a text is a number with a decimal comma or a thousands separator, such as 1,5."""
    return bool(re.fullmatch(r"[-+]?[\d.]+(,[\d.]+)+([eE][-+]?\d+)?", text.strip()))


def _explain(line: str, error: ValueError) -> str:
    """Say in the user's terms why a line is not TOML, and how to mend it."""
    value = line.partition("=")[2].partition("#")[0].strip()
    if is_number_with_comma(value):
        return COMMA_ADVICE
    if "\\" in value:
        return "a backslash in double quotes. Write paths with /."
    if value and value[0] not in "\"'[{" and "overwrite" not in str(error):
        return f'text and expressions need quotes, as in "{value[:60]}".'
    reason = re.sub(r" \(at .*", "", str(error))
    return "the key is set twice. Keep one." if "overwrite" in reason else f"not TOML ({reason})."
