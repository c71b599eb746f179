"""The keys of a case file: their types, their defaults and the equations that use them."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fraclap_mpi.errors import (
    InputError,
    require_choice,
    require_integer,
    require_number,
    suggestion,
)
from fraclap_mpi.grid.decomposition import KINDS
from fraclap_mpi.grid.expressions import Expression
from fraclap_mpi.grid.files.fieldfile import FieldFile
from fraclap_mpi.grid.files.hdf5 import require_version
from fraclap_mpi.grid.mesh import AXES, Mesh
from fraclap_mpi.grid.shapes import Ball, Ellipsoid
from fraclap_mpi.operator.weights import check_exponents
from fraclap_mpi.runs.casetext import (
    COMMA_ADVICE,
    is_number_with_comma,
    line_of,
    normal_key,
    parse_toml,
    read_case_text,
)
from fraclap_mpi.runs.output import Output
from fraclap_mpi.solvers.settings import PRECONDITIONERS, STEADY, STEPPED, Schedule, Settings
from fraclap_mpi.transforms import PLANNING_MODES

FORMAT_VERSION = 1
CASE_HEADER = "# Written by fraclap, with every default filled in.\n"
EQUATIONS = (*STEADY, *STEPPED)
_WITH_DATA = ("poisson", *STEPPED)
_REQUIRED = object()
_OTHER_NAMES = {
    **dict.fromkeys(("disc", "disk", "circle", "sphere"), "ball"),
    "ellipse": "ellipsoid",
}
_SHAPE_KEYS = {"box": (), "ball": ("center", "radius"), "ellipsoid": ("center", "radii")}


def default_exterior(equation: str) -> float:
    return -1.0 if equation == "allen-cahn" else 0.0


def _number(key: str, value: Any) -> float:
    if isinstance(value, str):  # "1.5", or "2*pi"
        if is_number_with_comma(value):
            raise InputError(f'{key} = "{value}" has {COMMA_ADVICE}')
        value = float(Expression(value, [], name=key)())
    return require_number(key, value)


def _integer(key: str, value: Any) -> int:
    return require_integer(key, value if isinstance(value, int) else _number(key, value), least=0)


def _flag(key: str, value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    return word in ("true", "yes", "on", "1")


def _numbers(key: str, value: Any) -> list[float]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{key} must be a list in brackets, not {value!r}.")
    return [_number(key, entry) for entry in value]


def _box(key: str, value: Any) -> list[list[float]]:
    if not isinstance(value, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in value
    ):
        raise InputError(
            f"{key} must hold a [lower, upper] pair for each axis, as in [[-1, 1], [0, 1.5]], "
            f"not {value!r}. For a decimal comma, write a point."
        )
    return [_numbers(key, pair) for pair in value]


def _one_of(*choices: str) -> Callable[[str, Any], str]:
    def convert(key: str, value: Any) -> str:
        word = re.sub(r"[_ –]", "-", str(value).strip().lower())
        return require_choice(key, _OTHER_NAMES.get(word, word), choices)

    return convert


def _field(key: str, value: Any) -> float | str | FieldFile:
    if isinstance(value, str):
        if re.match(r"\s*\{|.*\.(npy|h5|hdf5|mat|csv|txt|dat|png)\s*$", value, re.IGNORECASE):
            raise InputError(
                f'{key} seems to name a file. Write {{ file = "f.npy" }}, and after --set put '
                "single quotes around the whole setting."
            )
        return value
    if not isinstance(value, Mapping):
        return require_number(key, value)
    options = {normal_key(name): entry for name, entry in value.items()}
    for name in options.keys() - {"file", "dataset", "axes"}:
        raise InputError(
            f"{key} has no option '{name}'. {suggestion(name, ['file', 'dataset', 'axes'])}"
        )
    if not all(
        isinstance(entry, str | os.PathLike) for entry in [options.get("file"), *options.values()]
    ):
        raise InputError(f'{key} must name its file in quotes, as in {{ file = "f.npy" }}.')
    return FieldFile(options["file"], options.get("dataset"), options.get("axes"))


@dataclass(frozen=True)
class _Key:
    convert: Callable[[str, Any], Any]
    default: Any = None  # None for a key that may stay unset
    equations: tuple[str, ...] = EQUATIONS


KEYS = {
    "format_version": _Key(_integer, FORMAT_VERSION),
    "equation": _Key(_one_of(*EQUATIONS), _REQUIRED),
    "alpha": _Key(_number, _REQUIRED),
    "gamma": _Key(_number, 2.0),
    "grid.box": _Key(_box, _REQUIRED),
    "grid.n": _Key(_integer, _REQUIRED),
    "grid.decomposition": _Key(_one_of(*KINDS), "auto"),
    "problem.f": _Key(_field, _REQUIRED, ("poisson",)),
    "problem.delta": _Key(_number, _REQUIRED, ("allen-cahn",)),
    "problem.initial": _Key(_field, _REQUIRED, STEPPED),
    "problem.reaction": _Key(_field, 0.0, ("reaction-diffusion",)),
    "problem.count": _Key(_integer, 6, ("eigen",)),
    "problem.exact": _Key(_field, None, _WITH_DATA),
    "domain.shape": _Key(_one_of(*_SHAPE_KEYS)),
    "domain.center": _Key(_numbers),
    "domain.radius": _Key(_number),
    "domain.radii": _Key(_numbers),
    "domain.inside": _Key(_field),
    "domain.mask": _Key(_field),
    "domain.exterior": _Key(_field),
    "domain.far_field": _Key(_number),
    "domain.boundary_correction": _Key(_flag, False),
    "time.dt": _Key(_number, _REQUIRED, STEPPED),
    "time.end": _Key(_number, _REQUIRED, STEPPED),
    "time.damped_start": _Key(_flag, False, STEPPED),
    "solver.rtol": _Key(_number, Settings.rtol),
    "solver.max_iterations": _Key(_integer, Settings.max_iterations),
    "solver.preconditioner": _Key(_one_of(*PRECONDITIONERS), Settings.preconditioner),
    "solver.planning": _Key(_one_of(*PLANNING_MODES), "measure"),
    "output.snapshot_every": _Key(_integer, Output.snapshot_every),
    "output.checkpoint_every": _Key(_integer, Output.checkpoint_every),
    "output.checkpoint_seconds": _Key(_number, Output.checkpoint_seconds),
    "output.keep_checkpoints": _Key(_integer, Output.keep_checkpoints),
    "output.wall_seconds": _Key(_number, Output.wall_seconds),
}
_SECTIONS = {key.partition(".")[0] for key in KEYS if "." in key}


class Case:
    """A checked case, by dotted key. Making one needs no MPI and allocates no field."""

    def __init__(
        self,
        tables: Mapping[str, Any],
        overrides: Mapping[str, Any] | None = None,
        path: Path | None = None,
        text: str = "",
    ) -> None:
        self._path, self._text = path, text
        self._overridden = dict(_flattened(overrides or {}))
        given = {**dict(_flattened(tables)), **self._overridden}
        version = _integer("format_version", given.get("format_version", FORMAT_VERSION))
        require_version(path or "The case", version, FORMAT_VERSION)
        self.values: dict[str, Any] = {}
        for key, value in given.items():
            with self._blaming(key):
                self.values[key] = self._converted(key, value)
        self._fill_defaults()
        with self._blaming("alpha" if self["gamma"] == 2 else "gamma"):
            check_exponents(self["alpha"], self["gamma"])
        self.mesh = Mesh(self["grid.box"], self["grid.n"])
        self.settings = Settings(
            **{k: v for k, v in self.section("solver").items() if k != "planning"}
        )
        self.output(".")  # checks its keys
        if self["equation"] in STEPPED:
            self.schedule = Schedule(**self.section("time"))
        self._expressions = dict(self._compiled())
        self._settle_domain()
        self._settle_exterior()

    @classmethod
    def read(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
        text = read_case_text(Path(path))
        return cls(parse_toml(text, str(path)), overrides, Path(path), text)

    def __getitem__(self, key: str) -> Any:
        return self.values.get(key)

    def section(self, name: str) -> dict[str, Any]:
        prefix = name + "."
        return {k.removeprefix(prefix): v for k, v in self.values.items() if k.startswith(prefix)}

    def source(self, key: str) -> Any:
        """A field's number, compiled expression or file."""
        return self._expressions.get(key, self[key])

    def files(self) -> dict[str, FieldFile]:
        return {key: value for key, value in self.values.items() if isinstance(value, FieldFile)}

    def output(self, directory: str | os.PathLike[str], overwrite: bool = False) -> Output:
        return Output(directory, **self.section("output"), overwrite=overwrite)

    def to_toml(self) -> str:
        import tomli_w

        tables: dict[str, Any] = {}
        for key in filter(self.values.__contains__, KEYS):
            section, _, name = key.rpartition(".")
            value = self[key]
            if isinstance(value, FieldFile):
                options = {"file": str(value.path), "dataset": value.dataset, "axes": value.axes}
                value = {option: text for option, text in options.items() if text is not None}
            (tables.setdefault(section, {}) if section else tables)[name] = value
        return CASE_HEADER + tomli_w.dumps(tables)

    def _converted(self, key: str, value: Any) -> Any:
        if key not in KEYS:
            raise InputError(f"The key '{key}' is not known. Did you mean '{_nearest_key(key)}'?")
        value = KEYS[key].convert(key, value)
        if not isinstance(value, FieldFile):
            return value
        if key == "problem.reaction":
            raise InputError("problem.reaction must be an expression in u, x, y, z and t.")
        folder = self._path.parent if self._path and key not in self._overridden else Path()
        path = Path(str(value.path).replace("\\", "/")).expanduser()
        return FieldFile((folder / path).absolute(), value.dataset, value.axes)

    def _fill_defaults(self) -> None:
        equation = self["equation"]
        for key, spec in KEYS.items():
            if key in self.values:
                if equation not in spec.equations:
                    with self._blaming(key):
                        raise InputError(
                            f"{key} has no meaning for equation '{equation}'. Remove it."
                        )
            elif equation is None and key == "equation":
                raise InputError(
                    f"The case has no 'equation'. Choose from: {', '.join(EQUATIONS)}."
                )
            elif equation in spec.equations and spec.default is _REQUIRED:
                section, _, name = key.rpartition(".")
                place = f"under [{section}]" if section else "above the first section"
                raise InputError(f"The case lacks {key}. Add `{name} = ...` {place}.")
            elif equation in spec.equations and spec.default is not None:
                self.values[key] = spec.default

    def _compiled(self) -> Iterator[tuple[str, Expression | float]]:
        constants = {"alpha": self["alpha"], "h": self.mesh.h}
        if self["problem.delta"] is not None:
            constants["delta"] = self["problem.delta"]
        timed = ("problem.reaction", "problem.exact", "domain.exterior")
        for key, text in self.values.items():
            if KEYS[key].convert is _field and isinstance(text, str):
                variables = ["u"] * (key == "problem.reaction") + list(AXES[: self.mesh.ndim])
                variables += ["t"] * (key in timed and self["equation"] in STEPPED)
                with self._blaming(key):
                    expression = Expression(text, variables, constants, name=key)
                yield key, expression if expression.constant is None else expression.constant

    def _settle_domain(self) -> None:
        values = self.values
        ways: list[str] = [key for key in ("domain.inside", "domain.mask") if key in values]
        ways += ["domain.shape"] * (values.get("domain.shape", "box") != "box")
        if len(ways) > 1:
            raise InputError(f"{' and '.join(ways)} each give a domain. Keep one of them.")
        self.is_masked = bool(ways)
        shape = values.setdefault("domain.shape", "box")
        if shape != "box":
            values.setdefault("domain.center", [(a + b) / 2 for a, b in self.mesh.box])
        for name in ("center", "radius", "radii"):
            if (f"domain.{name}" in values) != (name in _SHAPE_KEYS[shape]):
                verb = "needs" if name in _SHAPE_KEYS[shape] else "takes no"
                raise InputError(
                    f"domain.shape = '{shape}' {verb} domain.{name}. A ball has center and "
                    "radius, and an ellipsoid has center and radii."
                )
            if (
                name != "radius"
                and len(values.get(f"domain.{name}", self.mesh.box)) != self.mesh.ndim
            ):
                with self._blaming(f"domain.{name}"):
                    raise InputError(
                        f"domain.{name} needs {self.mesh.ndim} numbers, one for each axis of the "
                        "box. For a decimal comma, write a point."
                    )
        self.ellipsoid: Ellipsoid | None = None
        if shape == "ball":
            self.ellipsoid = Ball(self["domain.center"], self["domain.radius"])
        elif shape == "ellipsoid":
            self.ellipsoid = Ellipsoid(self["domain.center"], self["domain.radii"])
        if self.ellipsoid is not None:
            self.ellipsoid.require_within(self.mesh)

    def _settle_exterior(self) -> None:
        values = self.values
        default = default_exterior(self["equation"])
        values.setdefault("domain.exterior", default)
        exterior = self.source("domain.exterior")
        values.setdefault("domain.far_field", exterior if isinstance(exterior, float) else default)
        self.has_exterior_data = exterior != self["domain.far_field"]
        if self["equation"] == "eigen" and (self.has_exterior_data or exterior != 0):
            raise InputError("Eigenfunctions vanish outside. Remove domain.exterior and far_field.")

    @contextmanager
    def _blaming(self, key: str) -> Iterator[None]:
        """Start an error's message with the place where the key was set."""
        try:
            yield
        except InputError as error:
            line = None if key in self._overridden else line_of(self._text, key)
            raise InputError(
                f"{self._path}, line {line}: {error}" if line else str(error)
            ) from None


def _flattened(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    seen = set()
    for name, value in tables.items():
        name = normal_key(name)
        is_section = (
            isinstance(value, Mapping) and name not in KEYS and (value or name in _SECTIONS)
        )
        entries = {f"{name}.{key}": v for key, v in value.items()} if is_section else {name: value}
        for key, entry in entries.items():
            if normal_key(key) in seen:
                raise InputError(f"The key '{key}' is set twice, in different spellings. Keep one.")
            seen.add(normal_key(key))
            yield normal_key(key), entry


def _nearest_key(key: str) -> str:
    """The same name in another section, or else the nearest spelling."""
    section, _, name = key.rpartition(".")

    def likeness(known: str) -> float:
        known_section, _, known_name = known.rpartition(".")
        same_section = difflib.SequenceMatcher(None, section, known_section).ratio()
        return difflib.SequenceMatcher(None, name, known_name).ratio() + 0.3 * same_section

    return max(KEYS, key=likeness)
