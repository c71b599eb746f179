"""A case: its keys checked, its defaults filled in, and its expressions compiled."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from fraclap_mpi.cases.constants import PREFIX, Constants, name_of
from fraclap_mpi.cases.keys import FORMAT_VERSION, all_keys, keys_of, nearest_key
from fraclap_mpi.cases.shapes import SHAPES
from fraclap_mpi.cases.text import line_of, normal_key, parse_toml, read_case_text
from fraclap_mpi.cases.values import convert
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import REQUIRED, Key
from fraclap_mpi.equations.registry import EQUATIONS
from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.files.hdf5 import require_version
from fraclap_mpi.grid.expressions import Expression
from fraclap_mpi.grid.mesh import AXES, Mesh
from fraclap_mpi.operator.scheme import check_stencil
from fraclap_mpi.operator.weights import check_exponents
from fraclap_mpi.runs.directory import CASE_HEADER
from fraclap_mpi.runs.output import Output
from fraclap_mpi.solvers.settings import Settings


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
        self._in_file = dict(_flattened(tables))
        self._given = given = {**self._in_file, **self._overridden}
        self.values: dict[str, Any] = {}
        self._names_used: dict[str, set[str]] = defaultdict(set)  # by key
        self._keys, self._constants = all_keys(), Constants({})
        if "format_version" in given:
            require_version(path or "The case", self._value("format_version"), FORMAT_VERSION)
        self._kind = self._kind_of_equation()
        parameters = [key for key in given if key.startswith(PREFIX)]
        self._keys = keys_of(self._kind) | dict.fromkeys(parameters, Key("number"))
        self._define_constants(parameters)
        for key in {**given, **self._keys}:
            self._value(key)
        with self._blaming("alpha" if self["gamma"] == 2 else "gamma"):
            check_exponents(self["alpha"], self["gamma"])
        with self._blaming("stencil"):
            check_stencil(self["stencil"], self["gamma"], self["domain.boundary_correction"])
        self.mesh = Mesh(self["grid.box"], self["grid.n"])
        self.settings = Settings(
            **{k: v for k, v in self.section("solver").items() if k not in ("engine", "planning")}
        )
        self.output(".")  # checks its keys
        self._expressions = dict(self._compiled())
        self._refuse_idle_parameters()
        self.equation().check(self.mesh.size)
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

    def equation(self, inputs: Mapping[str, Any] | None = None) -> Equation[Any]:
        """The equation with its data. `inputs` holds what has been read from files, by key."""
        given = {key: self.source(key) for key in self._kind.keys} | dict(inputs or {})
        return self._kind(**{_last_part(key): given[key] for key in self._kind.keys})

    def files(self) -> dict[str, FieldFile]:
        return {key: value for key, value in self.values.items() if isinstance(value, FieldFile)}

    def output(self, directory: str | os.PathLike[str], overwrite: bool = False) -> Output:
        return Output(directory, **self.section("output"), overwrite=overwrite)

    def to_toml(self) -> str:
        import tomli_w

        tables: dict[str, Any] = {}
        for key in filter(self.values.__contains__, self._keys):
            section, _, name = key.rpartition(".")
            # A number that follows from named constants goes on following them.
            is_derived = self._names_used[key] and not self._keys[key].varies
            value = self._given[key] if is_derived else self[key]
            if isinstance(value, FieldFile):
                options = {"file": str(value.path), "dataset": value.dataset, "axes": value.axes}
                value = {option: text for option, text in options.items() if text is not None}
            (tables.setdefault(section, {}) if section else tables)[name] = value
        return CASE_HEADER + tomli_w.dumps(tables)

    def _kind_of_equation(self) -> type[Equation[Any]]:
        for key in self._given:  # a misspelled `equation` is no missing one
            if key not in self._keys and not key.startswith(PREFIX):
                with self._blaming(key):
                    raise InputError(
                        f"The key '{key}' is not known. Did you mean '{nearest_key(key)}'?"
                    )
        if "equation" not in self._given:
            raise InputError(f"The case has no 'equation'. Choose from: {', '.join(EQUATIONS)}.")
        return EQUATIONS[self._value("equation")]

    def _define_constants(self, parameters: Sequence[str]) -> None:
        named = ["alpha", *(key for key, spec in self._keys.items() if spec.is_constant)]
        recipes: dict[str, Callable[[], float]] = {
            _last_part(key): partial(self._value, key) for key in named
        }
        recipes["h"] = lambda: Mesh(self._value("grid.box"), self._value("grid.n")).h
        self._constants = Constants(recipes)
        for key in parameters:
            with self._blaming(key):
                self._constants.define(key, partial(self._value, key))

    def _value(self, key: str) -> Any:
        """A key's checked value or its default. It is worked out when it is first needed."""
        if key not in self.values:
            value = self._converted(key) if key in self._given else self._default(key)
            if value is not None:
                self.values[key] = value
        return self.values.get(key)

    def _converted(self, key: str) -> Any:
        with self._blaming(key):
            if key not in self._keys:
                raise InputError(
                    f"{key} has no meaning for equation '{self._kind.name}'. Remove it."
                )
            value = convert(key, self._keys[key], self._given[key], self._number)
        if not isinstance(value, FieldFile):
            return value
        folder = self._path.parent if self._path and key not in self._overridden else Path()
        path = Path(str(value.path).replace("\\", "/")).expanduser()
        return FieldFile((folder / path).absolute(), value.dataset, value.axes)

    def _default(self, key: str) -> Any:
        if self._keys[key].default is REQUIRED:
            section, _, name = key.rpartition(".")
            place = f"under [{section}]" if section else "above the first section"
            raise InputError(f"The case lacks {key}. Add `{name} = ...` {place}.")
        return self._keys[key].default

    def _number(self, key: str, text: str) -> float:
        return float(self._expression(key, text, [])())

    def _expression(self, key: str, text: str, variables: Sequence[str]) -> Expression:
        expression = Expression(text, variables, self._constants, name=key)
        self._names_used[key] |= expression.used
        # A parameter may act later than any time at which a resumed run samples the formula.
        for name in sorted(
            expression.used & {name_of(k) for k in self._keys if k.startswith(PREFIX)}
        ):
            expression.canonical += f";{name}={self._constants[name]!r}"
        return expression

    def _compiled(self) -> Iterator[tuple[str, Expression | float]]:
        for key, text in self.values.items():
            spec = self._keys[key]
            if spec.varies and isinstance(text, str):
                variables = ["u"] * spec.of_state + list(AXES[: self.mesh.ndim])
                variables += ["t"] * (spec.of_time and self._kind.is_stepped)
                with self._blaming(key):
                    expression = self._expression(key, text, variables)
                yield key, expression if expression.constant is None else expression.constant

    def _refuse_idle_parameters(self) -> None:
        """A misspelled --set would otherwise change nothing, in silence."""
        used = set().union(*self._names_used.values())
        for key in self._overridden.keys() - self._in_file.keys():
            if key.startswith(PREFIX) and name_of(key) not in used:
                known = [name for name in self._in_file if name.startswith(PREFIX)]
                hint = suggestion(key, known) if known else "Use it in one, or leave it out."
                raise InputError(f"{key} is set, but no expression uses it. {hint}")

    def _settle_domain(self) -> None:
        values = self.values
        ways: list[str] = [key for key in ("domain.inside", "domain.mask") if key in values]
        ways += ["domain.shape"] * (values.get("domain.shape", "box") != "box")
        if len(ways) > 1:
            raise InputError(f"{' and '.join(ways)} each give a domain. Keep one of them.")
        self.is_masked = bool(ways)
        shape = values.setdefault("domain.shape", "box")
        make, names = SHAPES[shape]
        defaults = {"center": [(a + b) / 2 for a, b in self.mesh.box], "holes": []}
        for name in defaults.keys() & set(names):
            values.setdefault(f"domain.{name}", defaults[name])
        for name in dict.fromkeys(name for _, names in SHAPES.values() for name in names):
            if (f"domain.{name}" in values) != (name in names):
                verb = "needs" if name in names else "takes no"
                owners = (
                    f"{kind} has {' and '.join(own)}"
                    for kind, (_, own) in SHAPES.items()
                    if name in own
                )
                raise InputError(
                    f"domain.shape = '{shape}' {verb} domain.{name}. The shape "
                    f"{', and '.join(owners)}."
                )
        for key in ("domain.center", "domain.radii"):
            if len(values.get(key, self.mesh.box)) != self.mesh.ndim:
                with self._blaming(key):
                    raise InputError(
                        f"{key} needs {self.mesh.ndim} numbers, one for each axis of the box. For "
                        "a decimal comma, write a point."
                    )
        with self._blaming("domain.shape"):
            self.shape = make(*(values[f"domain.{name}"] for name in names))
            if self.shape is not None:
                self.shape.require_within(self.mesh)

    def _settle_exterior(self) -> None:
        values, default = self.values, self._kind.default_exterior
        if not callable(self.source("domain.far_field")):  # which would serve as the default
            values.setdefault("domain.exterior", default)
        exterior = self.source("domain.exterior")
        values.setdefault("domain.far_field", exterior if isinstance(exterior, float) else default)
        far_field = self.source("domain.far_field")
        self.has_exterior_data = callable(far_field) or exterior != far_field
        if self._kind.vanishes_outside and (self.has_exterior_data or exterior != 0):
            raise InputError(
                f"'{self._kind.name}' has u = 0 outside. Remove domain.exterior and far_field."
            )

    @contextmanager
    def _blaming(self, key: str) -> Iterator[None]:
        """Start an error's message with the place where the key was set."""
        try:
            yield
        except InputError as error:
            # An error in a parameter that this key uses has its own place already.
            is_placed = key in self._overridden or str(error).startswith(f"{self._path}, line")
            line = None if is_placed else line_of(self._text, key)
            raise InputError(
                f"{self._path}, line {line}: {error}" if line else str(error)
            ) from None


def _last_part(key: str) -> str:
    return key.rpartition(".")[2]


def _flattened(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    seen, keys = set(), all_keys()
    sections = {key.partition(".")[0] for key in keys if "." in key} | {"parameters"}
    for name, value in tables.items():
        name = normal_key(name)
        is_section = isinstance(value, Mapping) and name not in keys and (value or name in sections)
        entries = {f"{name}.{key}": v for key, v in value.items()} if is_section else {name: value}
        for key, entry in entries.items():
            if normal_key(key) in seen:
                raise InputError(f"The key '{key}' is set twice, in different spellings. Keep one.")
            seen.add(normal_key(key))
            yield normal_key(key), entry
