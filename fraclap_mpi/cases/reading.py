"""Checking a case's keys and evaluating their values, which may refer to each other."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fraclap_mpi.cases import species
from fraclap_mpi.cases.constants import PARAMETER_PREFIX, Constants, Value, parameter_name
from fraclap_mpi.cases.keys import FORMAT_VERSION, all_keys, flattened, keys_of, nearest_key
from fraclap_mpi.cases.text import line_of
from fraclap_mpi.cases.values import convert
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.equations.base.keys import REQUIRED, Key, check_species_names
from fraclap_mpi.equations.registry import EQUATIONS, SYSTEMS
from fraclap_mpi.errors import InputError, advice_on_complex, suggestion
from fraclap_mpi.expressions.expression import Expression
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.grid.mesh import AXES, Mesh
from fraclap_mpi.operator.drift.flow import FlowData
from fraclap_mpi.storage.hdf5 import require_version


class CaseReader:
    """Checks and converts the keys of a case, each when it is first needed.

    All its dictionaries are by dotted key. `given` holds what the user wrote, with the overrides,
    and `keys` the declaration of each key. `values` holds the checked values and the defaults, and
    `expressions` the compiled formulas. `key_prefixes` holds what starts each unknown's own keys.

    A vector's components also have keys of their own, such as "problem.drift.x", in `expressions`
    and in `entries`.
    """

    def __init__(
        self, tables: Mapping[str, Any], overrides: Mapping[str, Any], path: Path | None, text: str
    ) -> None:
        self._path, self._text = path, text
        self._overridden = dict(flattened(overrides))
        self._in_file = dict(flattened(tables))
        self.given = given = {**self._in_file, **self._overridden}
        self.values: dict[str, Any] = {}
        self._names_used: dict[str, set[str]] = defaultdict(set)  # in each key's expression
        self._located_error: InputError | None = None
        # Until the equation is known, any equation's key is accepted and no constant is defined.
        self.keys, self._constants = all_keys(), Constants({})
        if "format_version" in given:
            require_version(path or "The case", self._value("format_version"), FORMAT_VERSION)
        self.species = species.spellings(tables, given)
        self.key_prefixes = [f"{species.PREFIX}{name}." for name in self.species] or [""]
        self.equation_class = self._find_equation_class()
        parameters = [key for key in given if key.startswith(PARAMETER_PREFIX)]
        self.keys = keys_of(self.equation_class, self.species)
        self.keys |= dict.fromkeys(parameters, Key("number"))
        if self.species and all(f"{prefix}alpha" in given for prefix in self.key_prefixes):
            self.keys["alpha"] = Key("quantity", None)
        self._define_constants(parameters)
        for key in {**given, **self.keys}:
            self._value(key)
        self.mesh = Mesh(self.values["grid.box"], self.values["grid.n"])
        self.expressions = dict(self._compiled())
        self._refuse_unused_parameters()

    def entries(self) -> Iterator[tuple[str, str, Any]]:
        """Yield (key, name, value) for each value, or for each component of a vector.

        The name is the key, with the axis appended for a component, as in "problem.drift.x".
        """
        for key, value in self.values.items():
            if self.keys[key].kind == "vector":
                yield from (
                    (key, f"{key}.{axis}", entry) for axis, entry in zip(AXES, value, strict=False)
                )
            else:
                yield key, key, value

    def as_written(self, key: str) -> Any:
        """Return a key's value for case.toml. A number derived from constants stays a formula."""
        is_derived = self._names_used[key] and self.keys[key].kind not in (
            "field",
            "formula",
            "vector",
        )
        return self.given[key] if is_derived else self.values[key]

    @contextmanager
    def locating_errors(self, key: str) -> Iterator[None]:
        """Start the message of an `InputError` in a `with` block with the line that sets a key."""
        try:
            yield
        except InputError as error:
            line = None if key in self._overridden else line_of(self._text, key)
            # An error in a parameter that this key uses already names that parameter's line.
            if not line or error is self._located_error:
                raise
            self._located_error = InputError(f"{self._path}, line {line}: {error}").blaming(key)
            raise self._located_error from None

    def _find_equation_class(self) -> type[Equation[Any]]:
        """Refuse unknown keys, and return the class of the case's equation or system."""
        for key in self.given:  # first, so that a misspelled `equation` is not called missing
            if species.template(key) not in self.keys and not key.startswith(PARAMETER_PREFIX):
                with self.locating_errors(key):
                    nearest = nearest_key(key)
                    raise InputError(f"The key '{key}' is not known. Did you mean '{nearest}'?")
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
        """Give expressions their constants: alpha, h, the equation's numbers and [parameters]."""
        named = [key for key, spec in self.keys.items() if spec.is_constant]
        built_in: dict[str, Callable[[], Value]] = {"alpha": partial(self._order, "alpha")}
        built_in |= {last_part(key): partial(self._value, key) for key in named}
        built_in["h"] = lambda: Mesh(self._value("grid.box"), self._value("grid.n")).h
        self._constants = Constants(built_in)
        for key in parameters:
            with self.locating_errors(key):
                if parameter_name(key) in self.species:
                    raise InputError(f"{key} has the name of a species. Choose another.")
                self._constants.define(key, partial(self._value, key))

    def _order(self, key: str) -> Value:
        """Return what `alpha` stands for in expressions: the number or the formula of this key."""
        value = self._value(key)
        if isinstance(value, str):
            return self._expression(key, value, AXES[: len(self._value("grid.box"))])
        if not isinstance(value, float):
            cause = "is not set" if value is None else "comes from a file"
            raise InputError(f"An expression uses {key}, which {cause}. Use a parameter.")
        return value

    def _value(self, key: str) -> Any:
        """Return a key's checked value or its default, working it out on first use."""
        if key not in self.values:
            value = self._converted(key) if key in self.given else self._default(key)
            if value is not None:
                self.values[key] = value
        return self.values.get(key)

    def _converted(self, key: str) -> Any:
        """Check and convert the value that the user gave a key, making a file's path absolute."""
        with self.locating_errors(key):
            if key not in self.keys:
                if self.species and key.startswith("problem."):
                    raise InputError(f"{key} does not go with species. Give it to each of them.")
                equation = self.equation_class.name
                raise InputError(f"{key} has no meaning for equation '{equation}'. Remove it.")
            value = convert(key, self.keys[key], self.given[key], self._number)
        if self.keys[key].kind != "vector":
            return self._with_absolute_path(key, value)
        with self.locating_errors(key):
            owner, _, name = key.rpartition(".")
            FlowData(**{name: value}).components(len(self._value("grid.box")), f"{owner}.")
        return [self._with_absolute_path(key, entry) for entry in value]

    def _with_absolute_path(self, key: str, value: Any) -> Any:
        """Resolve a file's path against the case file's folder. Leave any other value as it is."""
        if not isinstance(value, FieldFile):
            return value
        folder = self._path.parent if self._path and key not in self._overridden else Path()
        path = Path(str(value.path).replace("\\", "/")).expanduser()
        return replace(value, path=(folder / path).absolute())

    def _default(self, key: str) -> Any:
        """Return the default of a key that is not given, or raise if the key is required."""
        if self.keys[key].default is REQUIRED:
            section, _, name = key.rpartition(".")
            place = f"under [{section}]" if section else "above the first section"
            raise InputError(f"The case lacks {key}. Add `{name} = ...` {place}.")
        return self.keys[key].default

    def _number(self, key: str, text: str) -> float | str:
        """Evaluate the formula of a numerical key, or return its text if it varies in space."""
        expression = self._expression(key, text, AXES if self.keys[key].kind == "quantity" else ())
        return text if expression.constant is None else expression.constant

    def _expression(self, key: str, text: str, variables: Sequence[str]) -> Expression:
        """Compile a key's formula in the given variables, and note which names it uses."""
        constants = self._constants
        name, rest = species.split(key)
        species_alpha = f"{species.PREFIX}{name}.alpha"
        if name and rest != "alpha" and species_alpha in self.given:
            constants = constants.overriding("alpha", partial(self._order, species_alpha))
        expression = Expression(text, variables, constants, name=key)
        if expression.is_complex and not self.keys[key].may_be_complex:
            raise InputError(f"{key} must be real. {advice_on_complex(key)}")
        self._names_used[key] |= expression.used
        # A resumed run compares samples and the canonical text. A parameter may matter only at
        # times that are not sampled, so its value is appended to the text.
        parameters = {parameter_name(k) for k in self.keys if k.startswith(PARAMETER_PREFIX)}
        for name in sorted(expression.used & parameters):
            expression.canonical += f";{name}={self._constants[name]!r}"
        return expression

    def _compiled(self) -> Iterator[tuple[str, Expression | float]]:
        """Yield each field key that holds a formula, with its expression or its constant value."""
        for key, name, text in self.entries():
            spec = self.keys[key]
            if spec.varies and isinstance(text, str):
                unknowns = list(self.species or "u") if spec.of_state else []
                time = ["t"] if spec.of_time and self.equation_class.is_time_dependent else []
                variables = [*unknowns, *AXES[: self.mesh.ndim], *time]
                with self.locating_errors(key):
                    expression = self._expression(key, text, variables)
                yield name, expression if expression.constant is None else expression.constant

    def _refuse_unused_parameters(self) -> None:
        """Refuse an override of a new parameter that nothing uses, which is likely misspelled."""
        used = set().union(*self._names_used.values())
        for key in self._overridden.keys() - self._in_file.keys():
            if key.startswith(PARAMETER_PREFIX) and parameter_name(key) not in used:
                known = [name for name in self._in_file if name.startswith(PARAMETER_PREFIX)]
                hint = suggestion(key, known) if known else "Use it in one, or leave it out."
                raise InputError(f"{key} is set, but no expression uses it. {hint}")


def last_part(key: str) -> str:
    """Return a key's name within its section, such as "n" for "grid.n"."""
    return key.rpartition(".")[2]
