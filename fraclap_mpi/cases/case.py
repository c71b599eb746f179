"""A case: its keys checked, its defaults filled in, and its expressions compiled."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from pathlib import Path
from typing import Any

from fraclap_mpi.cases import species
from fraclap_mpi.cases.constants import PREFIX, Constants, Value, name_of
from fraclap_mpi.cases.keys import FORMAT_VERSION, all_keys, flattened, keys_of, nearest_key
from fraclap_mpi.cases.shapes import settle_domain
from fraclap_mpi.cases.text import line_of, parse_toml, read_case_text
from fraclap_mpi.cases.values import convert
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import REQUIRED, Key
from fraclap_mpi.equations.registry import EQUATIONS, SYSTEMS
from fraclap_mpi.equations.system import check_names
from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.files.hdf5 import require_version
from fraclap_mpi.grid.expressions import Expression
from fraclap_mpi.grid.mesh import AXES, Mesh
from fraclap_mpi.operator.definition import Definition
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
        self._overridden = dict(flattened(overrides or {}))
        self._in_file = dict(flattened(tables))
        self._given = given = {**self._in_file, **self._overridden}
        self.values: dict[str, Any] = {}
        self._names_used: dict[str, set[str]] = defaultdict(set)  # by key
        self._keys, self._constants = all_keys(), Constants({})
        if "format_version" in given:
            require_version(path or "The case", self._value("format_version"), FORMAT_VERSION)
        self.species = species.spellings(tables, given)  # by their names in keys
        self._kind = self._kind_of_equation()
        parameters = [key for key in given if key.startswith(PREFIX)]
        self._keys = keys_of(self._kind, self.species) | dict.fromkeys(parameters, Key("number"))
        if self.species and all(f"{owner}alpha" in given for owner in self.owners):
            self._keys["alpha"] = Key("quantity", None)
        self._define_constants(parameters)
        for key in {**given, **self._keys}:
            self._value(key)
        self.mesh = Mesh(self["grid.box"], self["grid.n"])
        self._expressions = dict(self._compiled())
        for owner in self.owners:
            self._check_operator(owner)
        self.settings = Settings(
            **{k: v for k, v in self.section("solver").items() if k not in ("engine", "planning")}
        )
        self.output(".")  # checks its keys
        self._refuse_idle_parameters()
        self.equation().check(self.mesh.size)
        self.shape, self.is_masked = settle_domain(self.values, self.mesh, self._blaming)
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

    @property
    def owners(self) -> list[str]:
        """What stands before each unknown's own keys."""
        return [f"{species.PREFIX}{name}." for name in self.species] or [""]

    def source(self, key: str, inputs: Mapping[str, Any] | None = None) -> Any:
        """A field's number, compiled expression or file. `inputs` holds files' values, by key."""
        return (inputs or {}).get(key, self._expressions.get(key, self[key]))

    def equation(self, inputs: Mapping[str, Any] | None = None) -> Equation[Any]:
        """The equation with its data."""
        given = {_last_part(key): self.source(key, inputs) for key in self._kind.keys}
        if self.species:
            given["species"] = {
                written: {key: self.source(owner + key, inputs) for key in self._kind.species_keys}
                for written, owner in zip(self.species.values(), self.owners, strict=True)
            }
        return self._kind(**given)

    def definition(self, owner: str = "", inputs: Mapping[str, Any] | None = None) -> Definition:
        """The operator's keys, with one species' own if an `owner` is given."""

        def first(*keys: str) -> Any:
            return next((self.source(key, inputs) for key in keys if key in self.values), None)

        keys = {
            "alpha": first(f"{owner}alpha", "alpha", f"{self.owners[0]}alpha"),
            "coefficient": first(f"{owner}coefficient", "coefficient"),
            **{key: self[key] for key in ("gamma", "stencil", "tempering", "horizon")},
            "boundary_correction": self["domain.boundary_correction"],
            "planning": self["solver.planning"],
            "engine": self["solver.engine"],
        }
        return Definition(**{key: value for key, value in keys.items() if value is not None})

    def outside(self, owner: str = "") -> tuple[Any, Any]:
        """`exterior` and `far_field` as sources, or None for one that follows from the other."""
        is_own = f"{owner}exterior" in self.values or f"{owner}far_field" in self.values
        owner = owner if is_own else "domain."
        return self.source(f"{owner}exterior"), self.source(f"{owner}far_field")

    def has_exterior_data(self, owner: str = "") -> bool:
        exterior, far_field = self.outside(owner)
        is_constant = isinstance(exterior, float) and far_field in (None, exterior)
        return callable(far_field) or not is_constant

    def files(self) -> dict[str, FieldFile]:
        return {key: value for key, value in self.values.items() if isinstance(value, FieldFile)}

    def output(self, directory: str | os.PathLike[str], overwrite: bool = False) -> Output:
        return Output(directory, **self.section("output"), overwrite=overwrite)

    def to_toml(self) -> str:
        import tomli_w

        tables: dict[str, Any] = {}
        for key in filter(self.values.__contains__, self._keys):
            *sections, name = key.split(".")
            if species.split(key)[0]:
                sections[1] = self.species[sections[1]]
            # A number that follows from named constants goes on following them.
            is_derived = self._names_used[key] and self._keys[key].kind not in ("field", "formula")
            value = self._given[key] if is_derived else self[key]
            if isinstance(value, FieldFile):
                options = {"file": str(value.path), "dataset": value.dataset, "axes": value.axes}
                value = {option: text for option, text in options.items() if text is not None}
            reduce(lambda table, part: table.setdefault(part, {}), sections, tables)[name] = value
        return CASE_HEADER + tomli_w.dumps(tables)

    def _kind_of_equation(self) -> type[Equation[Any]]:
        for key in self._given:  # a misspelled `equation` is no missing one
            if species.template(key) not in self._keys and not key.startswith(PREFIX):
                with self._blaming(key):
                    raise InputError(
                        f"The key '{key}' is not known. Did you mean '{nearest_key(key)}'?"
                    )
        if "equation" not in self._given:
            raise InputError(f"The case has no 'equation'. Choose from: {', '.join(EQUATIONS)}.")
        name = self._value("equation")
        if not self.species:
            return EQUATIONS[name]
        if name not in SYSTEMS:
            raise InputError(f"'{name}' has no species. They are for: {', '.join(SYSTEMS)}.")
        check_names(self.species.values())
        return SYSTEMS[name]

    def _define_constants(self, parameters: Sequence[str]) -> None:
        named = [key for key, spec in self._keys.items() if spec.is_constant]
        recipes: dict[str, Callable[[], Value]] = {"alpha": partial(self._order, "alpha")}
        recipes |= {_last_part(key): partial(self._value, key) for key in named}
        recipes["h"] = lambda: Mesh(self._value("grid.box"), self._value("grid.n")).h
        self._constants = Constants(recipes)
        for key in parameters:
            with self._blaming(key):
                if name_of(key) in self.species:
                    raise InputError(f"{key} has the name of a species. Choose another.")
                self._constants.define(key, partial(self._value, key))

    def _order(self, key: str) -> Value:
        """What `alpha` stands for in expressions."""
        value = self._value(key)
        if isinstance(value, str):
            return self._expression(key, value, AXES[: len(self._value("grid.box"))])
        if not isinstance(value, float):
            cause = "is not set" if value is None else "comes from a file"
            raise InputError(f"An expression uses {key}, which {cause}. Use a parameter.")
        return value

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
                if self.species and key.startswith("problem."):
                    raise InputError(f"{key} does not go with species. Give it to each of them.")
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

    def _number(self, key: str, text: str) -> float | str:
        expression = self._expression(key, text, AXES * (self._keys[key].kind == "quantity"))
        return text if expression.constant is None else expression.constant

    def _expression(self, key: str, text: str, variables: Sequence[str]) -> Expression:
        constants, (name, rest) = self._constants, species.split(key)
        if name and rest != "alpha" and (own := f"{species.PREFIX}{name}.alpha") in self._given:
            constants = constants.with_own("alpha", partial(self._order, own))
        expression = Expression(text, variables, constants, name=key)
        if expression.is_complex and not self._keys[key].may_be_complex:
            raise InputError(f"{key} must be real. Take its real part or its modulus.")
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
                variables = list(self.species or "u") * spec.of_state + list(AXES[: self.mesh.ndim])
                variables += ["t"] * (spec.of_time and self._kind.is_stepped)
                with self._blaming(key):
                    expression = self._expression(key, text, variables)
                yield key, expression if expression.constant is None else expression.constant

    def _check_operator(self, owner: str) -> None:
        try:
            self.definition(owner).checked(self.mesh)
        except InputError as error:
            name = str(error).split()[0]
            key = next((k for k in (owner + name, name) if k in self._given), f"domain.{name}")
            with self._blaming(key):
                raise InputError(f"{owner}{error}" if key == owner + name else str(error)) from None

    def _refuse_idle_parameters(self) -> None:
        """A misspelled --set would otherwise change nothing, in silence."""
        used = set().union(*self._names_used.values())
        for key in self._overridden.keys() - self._in_file.keys():
            if key.startswith(PREFIX) and name_of(key) not in used:
                known = [name for name in self._in_file if name.startswith(PREFIX)]
                hint = suggestion(key, known) if known else "Use it in one, or leave it out."
                raise InputError(f"{key} is set, but no expression uses it. {hint}")

    def _settle_exterior(self) -> None:
        values, default = self.values, self._kind.default_exterior
        if not callable(self.source("domain.far_field")):  # which would serve as the default
            values.setdefault("domain.exterior", default)
        exterior = self.source("domain.exterior")
        values.setdefault("domain.far_field", exterior if isinstance(exterior, float) else default)
        if self._kind.vanishes_outside and (self.has_exterior_data() or exterior != 0):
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
