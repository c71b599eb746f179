"""What fields ask of the layers above them: to read, to save and to draw.

The package's `__init__` names the function that does each, so that imports point one way.
"""

from __future__ import annotations

import pkgutil
from typing import Any

providers: dict[str, str] = {}


def call(task: str, *arguments: Any, **options: Any) -> Any:
    return pkgutil.resolve_name(providers[task])(*arguments, **options)
