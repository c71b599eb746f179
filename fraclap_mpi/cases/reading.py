"""Works out a case's keys, each when it is first needed, since they may refer to each other."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from fraclap_mpi.cases import species
from fraclap_mpi.cases.constants import PREFIX, Constants, Value, name_of
from fraclap_mpi.cases.keys import FORMAT_VERSION, all_keys, flattened, keys_of, nearest_key
from fraclap_mpi.cases.text import line_of
from fraclap_mpi.cases.values import convert
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import REQUIRED, Key, check_species_names
from fraclap_mpi.equations.registry import EQUATIONS, SYSTEMS
from fraclap_mpi.errors import InputError, suggestion
from fraclap_mpi.expressions.expression import Expression
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.grid.mesh import AXES, Mesh
from fraclap_mpi.storage.hdf5 import require_version


class Reading:
    """`values` holds the checked values with the defaults, and `expressions` the compiled ones."""

    def __init__(
        self, tables: Mapping[str, Any], overrides: Mapping[str, Any], path: Path | None, text: str
    ) -> None:
        self._path, self._text = path, text
        self._overridden = dict(flattened(overrides))
        self._in_file = dict(flattened(tables))
        self.given = given = {**self._in_file, **self._overridden}
        self.values: dict[str, Any] = {}
        self._names_used: dict[str, set[str]] = defaultdict(set)  # by key
        self.keys, self._constants = all_keys(), Constants({})
        if "format_version" in given:
            require_version(path or "The case", self._value("format_version"), FORMAT_VERSION)
        self.species = species.spellings(tables, given)  # by their names in keys
        self.kind = self._kind_of_equation()
        parameters = [key for key in given if key.startswith(PREFIX)]
        self.keys = keys_of(self.kind, self.species) | dict.fromkeys(parameters, Key("number"))
        if self.species and all(f"{owner}alpha" in given for owner in self.owners):
            self.keys["alpha"] = Key("quantity", None)
        self._define_constants(parameters)
        for key in {**given, **self.keys}:
            self._value(key)
        self.mesh = Mesh(self.values["grid.box"], self.values["grid.n"])
        self.expressions = dict(self._compiled())
        self._refuse_idle_parameters()

    @property
    def owners(self) -> list[str]:
        """What stands before each unknown's own keys."""
        return [f"{species.PREFIX}{name}." for name in self.species] or [""]

    def as_written(self, key: str) -> Any:
        """A number that follows from named constants goes on following them."""
        is_derived = self._names_used[key] and self.keys[key].kind not in ("field", "formula")
        return self.given[key] if is_derived else self.values[key]

    @contextmanager
    def blaming(self, key: str) -> Iterator[None]:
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

    def _kind_of_equation(self) -> type[Equation[Any]]:
        for key in self.given:  # a misspelled `equation` is no missing one
            if species.template(key) not in self.keys and not key.startswith(PREFIX):
                with self.blaming(key):
                    raise InputError(
                        f"The key '{key}' is not known. Did you mean '{nearest_key(key)}'?"
                    )
        if "equation" not in self.given:
            raise InputError(f"The case has no 'equation'. Choose from: {', '.join(EQUATIONS)}.")
        name = self._value("equation")
        if not self.species:
            return EQUATIONS[name]
        if name not in SYSTEMS:
            raise InputError(f"'{name}' has no species. They are for: {', '.join(SYSTEMS)}.")
        check_species_names(self.species.values())
        return SYSTEMS[name]

    def _define_constants(self, parameters: Sequence[str]) -> None:
        named = [key for key, spec in self.keys.items() if spec.is_constant]
        recipes: dict[str, Callable[[], Value]] = {"alpha": partial(self._order, "alpha")}
        recipes |= {last_part(key): partial(self._value, key) for key in named}
        recipes["h"] = lambda: Mesh(self._value("grid.box"), self._value("grid.n")).h
        self._constants = Constants(recipes)
        for key in parameters:
            with self.blaming(key):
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
            value = self._converted(key) if key in self.given else self._default(key)
            if value is not None:
                self.values[key] = value
        return self.values.get(key)

    def _converted(self, key: str) -> Any:
        with self.blaming(key):
            if key not in self.keys:
                if self.species and key.startswith("problem."):
                    raise InputError(f"{key} does not go with species. Give it to each of them.")
                raise InputError(
                    f"{key} has no meaning for equation '{self.kind.name}'. Remove it."
                )
            value = convert(key, self.keys[key], self.given[key], self._number)
        if not isinstance(value, FieldFile):
            return value
        folder = self._path.parent if self._path and key not in self._overridden else Path()
        path = Path(str(value.path).replace("\\", "/")).expanduser()
        return FieldFile((folder / path).absolute(), value.dataset, value.axes)

    def _default(self, key: str) -> Any:
        if self.keys[key].default is REQUIRED:
            section, _, name = key.rpartition(".")
            place = f"under [{section}]" if section else "above the first section"
            raise InputError(f"The case lacks {key}. Add `{name} = ...` {place}.")
        return self.keys[key].default

    def _number(self, key: str, text: str) -> float | str:
        expression = self._expression(key, text, AXES * (self.keys[key].kind == "quantity"))
        return text if expression.constant is None else expression.constant

    def _expression(self, key: str, text: str, variables: Sequence[str]) -> Expression:
        constants, (name, rest) = self._constants, species.split(key)
        if name and rest != "alpha" and (own := f"{species.PREFIX}{name}.alpha") in self.given:
            constants = constants.with_own("alpha", partial(self._order, own))
        expression = Expression(text, variables, constants, name=key)
        if expression.is_complex and not self.keys[key].may_be_complex:
            raise InputError(f"{key} must be real. Take its real part or its modulus.")
        self._names_used[key] |= expression.used
        # A parameter may act later than any time at which a resumed run samples the formula.
        for name in sorted(
            expression.used & {name_of(k) for k in self.keys if k.startswith(PREFIX)}
        ):
            expression.canonical += f";{name}={self._constants[name]!r}"
        return expression

    def _compiled(self) -> Iterator[tuple[str, Expression | float]]:
        for key, text in self.values.items():
            spec = self.keys[key]
            if spec.varies and isinstance(text, str):
                variables = list(self.species or "u") * spec.of_state + list(AXES[: self.mesh.ndim])
                variables += ["t"] * (spec.of_time and self.kind.is_time_dependent)
                with self.blaming(key):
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


def last_part(key: str) -> str:
    return key.rpartition(".")[2]
