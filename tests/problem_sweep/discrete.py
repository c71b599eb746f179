"""A problem's discrete equations in dense form: K, the exterior source s and the reaction."""

import dataclasses
import tempfile
from pathlib import Path

import dense
import dense_transport
import numpy as np
from scipy import linalg

import fraclap_mpi as fl

from .discrete_flow import FlowComponent, nearest_entries
from .problem import OPERATOR_KEYS, Table, evaluate, flow_key, is_number
from .solving import Failure, solve

MATRIX_ERROR = 1e-12  # to which the manual says that a product matches the dense matrix
SOURCE_ERROR = 1e-11  # the residual of the solve from which an exterior source is recovered


def by_quadrature(nodes, keys):
    """The matrix on the whole box from tests/dense.py, or None if that is slow or lacks it."""
    orders = evaluate(keys["alpha"], nodes.points)
    is_short = "tempering" in keys or "horizon" in keys
    is_slow = len(set(orders)) > 2 or (is_short and (nodes.ndim == 3 or nodes.n > 100))
    if is_slow or "stencil" in keys or not is_number(keys.get("coefficient", 1)):
        return None
    matrix = np.zeros((len(orders),) * 2)
    for alpha in set(orders):
        arguments, gamma = (nodes.ndim, nodes.n, alpha), keys.get("gamma", 2)
        if is_short and alpha < 2:
            rate, radius = keys.get("tempering", 0) * nodes.h, keys.get("horizon", np.inf) / nodes.h
            stencil = dense.short_range_stencil(*arguments, rate, radius, gamma)
        else:
            stencil = dense.stencil(*arguments, gamma)
        rows = orders == alpha
        matrix[rows] = dense.from_stencil(nodes, stencil)[rows] * nodes.h**-alpha
    return keys.get("coefficient", 1) * matrix


def region(domain):
    """The `domain` argument of the operator, for the keys of a case whose files are written."""
    if domain.get("shape") == "ball":
        return fl.Ball(domain["center"], domain["radius"])
    if domain.get("shape") == "ellipsoid":
        return fl.Ellipsoid(domain["center"], domain["radii"])
    if domain.get("shape") == "polygon":
        return fl.Polygon(domain["vertices"], holes=domain.get("holes", ()))
    return argument(domain.get("inside", domain.get("mask")))


def argument(value):
    if not isinstance(value, dict):
        return value
    path = Path(value["file"])
    return fl.FieldFile(path, dataset=value["dataset"]) if "dataset" in value else path


def by_columns(problem, keys):
    """The matrix from the package's products with unit vectors.

    It is that of the whole box, unless the boundary correction ties it to the domain.
    """
    nodes = problem.nodes
    options = {key: keys[key] for key in OPERATOR_KEYS if key in keys}
    with tempfile.TemporaryDirectory() as folder:
        case = problem.changed(options).with_files(Path(folder))
        options = {key: argument(case[key]) for key in options}
        if problem.is_corrected:
            options |= {"domain": region(case["domain"]), "boundary_correction": True}
        operator = fl.FractionalLaplacian(fl.Grid(nodes.box, nodes.n), **options)
    matrix = np.eye(len(nodes.points))
    for column in matrix.T:
        column[:] = operator.apply(column.reshape(nodes.shape)).gather().ravel()
    return matrix


class Unknown:
    """One species: v = u − `constant` obeys dv/dt = −Kv + r + modulation(t)·s in the domain.

    K includes the flow. A velocity compresses the constant, which is a further source.
    """

    def __init__(self, problem, keys):
        self.problem, self.keys = problem, keys
        inside = problem.inside
        whole = by_quadrature(problem.nodes, keys)
        if whole is None or problem.is_corrected:
            columns = by_columns(problem, keys)
            if whole is None:
                whole = columns
            else:  # the correction may change the diagonal only
                np.fill_diagonal(whole, columns.diagonal())
        self.flow = []
        if flow_key(keys):
            nearest, axes = nearest_entries(problem.nodes, keys, whole), range(problem.nodes.ndim)
            self.flow = [FlowComponent(problem, keys, axis, nearest) for axis in axes]
        if problem.is_closed:
            whole = dense_transport.regional(problem.nodes, whole, problem.volumes)
        self.diffusion = whole[np.ix_(inside, inside)]
        self.matrix = self.matrix_for(1)
        far_field = keys.get("far_field", keys.get("exterior", 0))
        self.constant = far_field if is_number(far_field) else 0
        if not problem.has_varying_exterior or not self.matrix.any():
            self.source = np.zeros(inside.sum())
        elif problem.is_corrected or self.flow or not is_number(far_field):
            self.source = self.recovered_source()
        else:
            values = evaluate(self.unmodulated("exterior"), problem.nodes.points) - self.constant
            self.source = -whole[np.ix_(inside, ~inside)] @ values[~inside]

    def matrix_for(self, factor):
        """K, with the flow's factor in time at this value."""
        return self.diffusion + sum(component.matrix(factor) for component in self.flow)

    def compression(self, factor):
        """The flow's term for the constant."""
        terms = (component.compression(factor) for component in self.flow)
        return self.constant * sum(terms, np.zeros(len(self.diffusion)))

    def unmodulated(self, key):
        value, factor = self.keys[key], self.problem.modulation
        return value if isinstance(value, Table) or not factor else str(value).replace(factor, "1")

    def recovered_source(self):
        """s = Kv for the package's solution with f = 0, where s has no dense formula."""
        keys, domain = self.keys, self.problem.case["domain"]
        varying = [key for key in ("exterior", "far_field") if not is_number(keys.get(key, 0))]
        case = {key: keys[key] for key in OPERATOR_KEYS if key in keys}
        case |= {"equation": "poisson", "grid": self.problem.case["grid"], "problem": {"f": 0}}
        case["domain"] = domain | {key: self.unmodulated(key) for key in varying}
        case["solver"] = {"rtol": SOURCE_ERROR}
        shift = 0
        if key := flow_key(keys):  # a potential keeps the solve well conditioned
            shift = float(abs(self.matrix).sum(axis=1).max())
            case["problem"] = {"f": shift * self.constant, "potential": shift, key: keys[key]}
        u = solve(dataclasses.replace(self.problem, case=case)).values["u"]
        v = u[self.problem.inside] - self.constant
        return self.matrix @ v + shift * v + self.compression(1)


class System:
    """All unknowns of a problem in one vector v, over the nodes of the domain."""

    def __init__(self, problem):
        self.problem, self.inside, self.nodes = problem, problem.inside, problem.nodes
        self.points = self.nodes.points[self.inside]
        self.keys = problem.unknowns()
        self.names, self.size = list(self.keys), len(self.points)
        self.unknowns = unknowns = [Unknown(problem, keys) for keys in self.keys.values()]
        self.volumes = np.tile(problem.volumes[self.inside], len(unknowns))
        # The package's norms are weighted by the volumes, and differ by up to this factor.
        self.distortion = np.sqrt(self.volumes.max() / self.volumes.min())
        self.matrix = linalg.block_diag(*(unknown.matrix for unknown in unknowns))
        self.exterior_source = np.concatenate([unknown.source for unknown in unknowns])
        self.constant = np.repeat([unknown.constant for unknown in unknowns], self.size)
        self.formulas = [
            problem.continued.get(name, keys.get("reaction")) for name, keys in self.keys.items()
        ]
        self.constants = {}
        if problem.case["equation"] == "allen-cahn":
            self.formulas = ["rate*u*(1 - u**2)"]
            self.constants["rate"] = self.keys["u"]["delta"] ** -self.field("alpha")

    def field(self, key, **variables):
        """The values of a key for all unknowns, or 0 if it is not given."""
        fields = (keys.get(key, 0) for keys in self.keys.values())
        values = [evaluate(field, self.nodes.points, **variables)[self.inside] for field in fields]
        return np.concatenate(values)

    def split(self, vector):
        return dict(zip(self.names, vector.reshape(len(self.names), -1), strict=True))

    def joined(self, answer):
        """The vector v of the package's answer."""
        if any(len(values) != len(self.inside) for values in answer.values.values()):
            raise Failure(f"the grid does not have the shape {self.nodes.shape}")
        values = [answer.values[name][self.inside] for name in self.names]
        return np.concatenate(values) - self.constant

    def reaction(self, t, v):
        variables = self.split(v + self.constant) | self.constants
        return np.concatenate([evaluate(r, self.points, t=t, **variables) for r in self.formulas])

    def source(self, t):
        factor = evaluate(self.problem.modulation or 1, self.points[:1], t=t)
        flow_factor = self.flow_factor(t)
        compression = np.concatenate([each.compression(flow_factor) for each in self.unknowns])
        return factor * self.exterior_source - compression

    def flow_factor(self, t):
        return evaluate(self.problem.flow_factor or 1, self.points[:1], t=t)[0]

    def matrix_at(self, t):
        """K at a time. `matrix` has the flows at their full strength."""
        if not self.problem.flow_factor:
            return self.matrix
        return linalg.block_diag(*(each.matrix_for(self.flow_factor(t)) for each in self.unknowns))

    def rate(self, t, v):
        """dv/dt."""
        return self.reaction(t, v) + self.source(t) - self.matrix_at(t) @ v

    def reaction_jacobian(self, t, v):
        """∂r/∂v, by a complex step in one species at a time."""
        jacobian, rows = np.zeros_like(self.matrix), np.arange(len(v))
        for species in range(len(self.names)):
            stepped = v + 1e-40j * (rows // self.size == species)
            columns = species * self.size + rows % self.size
            jacobian[rows, columns] = self.reaction(t, stepped).imag * 1e40
        return jacobian

    def jacobian(self, t, v):
        return self.reaction_jacobian(t, v) - self.matrix_at(t)
