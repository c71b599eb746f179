"""A checked case, and the operator, the equation and the output that it describes."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fraclap_mpi.cases import species
from fraclap_mpi.cases.reading import CaseReader, last_part
from fraclap_mpi.cases.shapes import complete_domain
from fraclap_mpi.cases.text import parse_toml, read_case_text
from fraclap_mpi.domain.boundary_condition import (
    DEFAULT_EXTERIOR,
    DefaultExterior,
    ExteriorData,
    refuse_exterior_data,
)
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.errors import InputError
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.operator.drift.flow import FLOW_NAMES, FlowData
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.runs.directory import CASE_HEADER
from fraclap_mpi.runs.output import Output


class Case:
    """A checked case with its defaults filled in. Making one needs no MPI and allocates no field.

    `case["grid.n"]` is a key's value, or None if it is unset. `key_prefixes` holds the prefix of
    each unknown's own keys, such as "species.v.", or only "" if the case has no species. `species`
    maps each species' name in keys to the user's spelling. `shape` is the domain if that is an
    exact shape, and `is_masked` tells whether the domain is less than the box.
    """

    def __init__(
        self,
        tables: Mapping[str, Any],
        overrides: Mapping[str, Any] | None = None,
        path: Path | None = None,
        text: str = "",
    ) -> None:
        self._reader = reader = CaseReader(tables, overrides or {}, path, text)
        self.values, self.mesh = reader.values, reader.mesh
        self.species, self.key_prefixes = reader.species, reader.key_prefixes
        self._equation_class = reader.equation_class
        for prefix in self.key_prefixes:
            self._check_operator(prefix)
        solver = self.section("solver")
        del solver["engine"], solver["planning"]  # these belong to the operator
        self.settings = SolverSettings(**solver)
        self.output(".")  # only to check the keys of [output]
        self.equation().check(self.mesh.size)
        self.shape, self.is_masked = complete_domain(self.values, self.mesh, reader.locating_errors)
        if self.definition().is_no_flux:
            self._refuse_exterior()
        else:
            self._complete_exterior()
        for prefix in self.key_prefixes:
            self._check_flow(prefix)

    @classmethod
    def read(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
        """Read a case file on this rank. `overrides` replaces values, by dotted key."""
        text = read_case_text(Path(path))
        return cls(parse_toml(text, str(path)), overrides, Path(path), text)

    def __getitem__(self, key: str) -> Any:
        return self.values.get(key)

    def section(self, name: str) -> dict[str, Any]:
        """Return the values under [name], by their keys within that section."""
        prefix = name + "."
        return {k.removeprefix(prefix): v for k, v in self.values.items() if k.startswith(prefix)}

    def source(self, key: str, inputs: Mapping[str, Any] | None = None) -> Any:
        """Return a field key's number, compiled expression or file, or its entry in `inputs`.

        `inputs` holds the fields that have already been read from the case's files, by key. For
        a vector key, the result is a list with one such entry for each axis.
        """
        known = {**self._reader.expressions, **(inputs or {})}
        found = [known.get(name, value) for of, name, value in self._reader.entries() if of == key]
        is_vector = bool(found) and self._reader.keys[key].kind == "vector"
        return found if is_vector else next(iter(found), None)

    def equation(self, inputs: Mapping[str, Any] | None = None) -> Equation[Any]:
        """Make the equation object with the case's data. `inputs` is as for `source`."""
        given = {last_part(key): self.source(key, inputs) for key in self._equation_class.keys}
        if self.species:
            keys = self._equation_class.species_keys
            given["species"] = by_name = {}
            for name, prefix in zip(self.species.values(), self.key_prefixes, strict=True):
                by_name[name] = {key: self.source(prefix + key, inputs) for key in keys}
        return self._equation_class(**given)

    def definition(
        self, prefix: str = "", inputs: Mapping[str, Any] | None = None
    ) -> OperatorDefinition:
        """Define the case's operator, or that of the species whose keys start with `prefix`."""

        def first_set(*keys: str) -> Any:
            return next((self.source(key, inputs) for key in keys if key in self.values), None)

        keys = {
            # If every species has its own α, the case needs none, and takes the first's.
            "alpha": first_set(f"{prefix}alpha", "alpha", f"{self.key_prefixes[0]}alpha"),
            "coefficient": first_set(f"{prefix}coefficient", "coefficient"),
            **{key: self[key] for key in ("gamma", "stencil", "tempering", "horizon")},
            "boundary_correction": self["domain.boundary_correction"],
            "boundary": self["domain.boundary"],
            "planning": self["solver.planning"],
            "engine": self["solver.engine"],
        }
        return OperatorDefinition(**_without_none(keys))

    def exterior_data(self, prefix: str = "") -> ExteriorData:
        """Return the exterior data of the case, or of a species whose keys start with `prefix`."""
        exterior = self.source("domain.exterior")
        exterior = DEFAULT_EXTERIOR if exterior is None else exterior
        keys = {key: self.source(prefix + key) for key in ("exterior", "far_field")}
        of_case = ExteriorData(exterior, self.source("domain.far_field"))
        return of_case.for_species(_without_none(keys))

    def flow(self, prefix: str = "") -> FlowData:
        """Return the drift or velocity of the case, or of the species with this prefix."""
        given = [[self.source(start + key) for key in FLOW_NAMES] for start in (prefix, "problem.")]
        return FlowData(*given[0]) or FlowData(*given[1])

    def has_exterior_data(self, prefix: str = "") -> bool:
        """Whether an unknown's values outside the domain may be anything but one constant."""
        data = self.exterior_data(prefix)
        exterior = data.in_box(is_whole_box=not self.is_masked)
        return not (isinstance(exterior, float) and data.far_field in (None, exterior))

    def files(self) -> dict[str, FieldFile]:
        """Return the input files, by the key that names each."""
        entries = self._reader.entries()
        return {name: value for _, name, value in entries if isinstance(value, FieldFile)}

    def output(self, directory: str | os.PathLike[str], overwrite: bool = False) -> Output:
        """Make the `Output` for a directory from the keys of [output]."""
        return Output(directory, **self.section("output"), overwrite=overwrite)

    def to_toml(self) -> str:
        """Write the case as TOML text, with every default filled in."""
        import tomli_w

        tables: dict[str, Any] = {}
        for key in filter(self.values.__contains__, self._reader.keys):
            *sections, name = key.split(".")
            if species.split(key)[0]:
                sections[1] = self.species[sections[1]]
            value = _as_toml(self._reader.as_written(key))
            table = tables
            for section in sections:
                table = table.setdefault(section, {})
            table[name] = value
        return CASE_HEADER + tomli_w.dumps(tables)

    def _check_operator(self, prefix: str) -> None:
        """Check the keys of an unknown's operator, and point to the line of a faulty one."""
        try:
            self.definition(prefix).checked(self.mesh)
        except InputError as error:
            name = str(error.key)
            given = [key for key in (prefix + name, name) if key in self._reader.given]
            key = given[0] if given else f"domain.{name}"
            message = f"{prefix}{error}" if key == prefix + name else str(error)
            with self._reader.locating_errors(key):
                raise InputError(message) from None

    def _check_flow(self, prefix: str) -> None:
        """Refuse a drift or a velocity that does not go with an unknown's operator."""
        flow, definition = self.flow(prefix), self.definition(prefix)
        # An order that varies is checked only in the run, where its least value is known.
        order = 2.0 if definition.has_varying_order else definition.alpha
        if flow and (problem := definition.conflict_with_flow(not self.is_masked, order)):
            key = prefix + flow.key if prefix + flow.key in self.values else f"problem.{flow.key}"
            with self._reader.locating_errors(key):
                raise InputError(f"{key} does not go with {problem}")

    def _refuse_exterior(self) -> None:
        """Refuse values outside a domain whose boundary is no-flux."""
        for owner in ("domain.", *self.key_prefixes):
            for key in ("exterior", "far_field"):
                if owner + key in self.values:
                    with self._reader.locating_errors(owner + key):
                        refuse_exterior_data(ExteriorData(**{key: 0.0}), owner)

    def _complete_exterior(self) -> None:
        """Fill in domain.exterior and domain.far_field, and check that the equation allows them."""
        values, equation = self.values, self._equation_class
        default = equation.default_exterior
        unset = ExteriorData(DefaultExterior(default), self.source("domain.far_field"))
        # If far_field is a formula (a callable), exterior stays unset and takes that formula.
        if not callable(in_box := unset.in_box(is_whole_box=not self.is_masked)):
            values.setdefault("domain.exterior", in_box)
        exterior = self.source("domain.exterior")
        values.setdefault("domain.far_field", exterior if isinstance(exterior, float) else default)
        if equation.vanishes_outside and (self.has_exterior_data() or exterior != 0):
            name = equation.name
            raise InputError(f"'{name}' has u = 0 outside. Remove domain.exterior and far_field.")


def _as_toml(value: Any) -> Any:
    """Turn a file into the table that names it, also within a list."""
    if isinstance(value, list):
        return list(map(_as_toml, value))
    if not isinstance(value, FieldFile):
        return value
    options = dict(vars(value))
    return _without_none({"file": str(options.pop("path")), **options})


def _without_none(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the entries that are None."""
    return {key: value for key, value in entries.items() if value is not None}
