"""A checked case, and the operator, the equation and the output that it describes."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

from fraclap_mpi.cases import species
from fraclap_mpi.cases.reading import Reading, last_part
from fraclap_mpi.cases.shapes import settle_domain
from fraclap_mpi.cases.text import parse_toml, read_case_text
from fraclap_mpi.equations.base.equation import Equation
from fraclap_mpi.errors import InputError
from fraclap_mpi.files.fieldfile import FieldFile
from fraclap_mpi.operator.definition import OperatorDefinition
from fraclap_mpi.petsc.settings import SolverSettings
from fraclap_mpi.runs.directory import CASE_HEADER
from fraclap_mpi.runs.output import Output


class Case:
    """A checked case, by dotted key. Making one needs no MPI and allocates no field."""

    def __init__(
        self,
        tables: Mapping[str, Any],
        overrides: Mapping[str, Any] | None = None,
        path: Path | None = None,
        text: str = "",
    ) -> None:
        self._reading = reading = Reading(tables, overrides or {}, path, text)
        self.values, self.mesh, self._kind = reading.values, reading.mesh, reading.kind
        self.species, self.owners = reading.species, reading.owners
        for owner in self.owners:
            self._check_operator(owner)
        self.settings = SolverSettings(
            **{k: v for k, v in self.section("solver").items() if k not in ("engine", "planning")}
        )
        self.output(".")  # checks its keys
        self.equation().check(self.mesh.size)
        self.shape, self.is_masked = settle_domain(self.values, self.mesh, self._reading.blaming)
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

    def source(self, key: str, inputs: Mapping[str, Any] | None = None) -> Any:
        """A field's number, compiled expression or file. `inputs` holds files' values, by key."""
        return (inputs or {}).get(key, self._reading.expressions.get(key, self[key]))

    def equation(self, inputs: Mapping[str, Any] | None = None) -> Equation[Any]:
        """The equation with its data."""
        given = {last_part(key): self.source(key, inputs) for key in self._kind.keys}
        if self.species:
            given["species"] = {
                written: {key: self.source(owner + key, inputs) for key in self._kind.species_keys}
                for written, owner in zip(self.species.values(), self.owners, strict=True)
            }
        return self._kind(**given)

    def definition(
        self, owner: str = "", inputs: Mapping[str, Any] | None = None
    ) -> OperatorDefinition:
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
        return OperatorDefinition(
            **{key: value for key, value in keys.items() if value is not None}
        )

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
        for key in filter(self.values.__contains__, self._reading.keys):
            *sections, name = key.split(".")
            if species.split(key)[0]:
                sections[1] = self.species[sections[1]]
            value = self._reading.as_written(key)
            if isinstance(value, FieldFile):
                options = {"file": str(value.path), "dataset": value.dataset, "axes": value.axes}
                value = {option: text for option, text in options.items() if text is not None}
            reduce(lambda table, part: table.setdefault(part, {}), sections, tables)[name] = value
        return CASE_HEADER + tomli_w.dumps(tables)

    def _check_operator(self, owner: str) -> None:
        try:
            self.definition(owner).checked(self.mesh)
        except InputError as error:
            name = str(error.key)
            key = next(
                (k for k in (owner + name, name) if k in self._reading.given), f"domain.{name}"
            )
            with self._reading.blaming(key):
                raise InputError(f"{owner}{error}" if key == owner + name else str(error)) from None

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
