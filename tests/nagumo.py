"""An equation from outside the package: u_t = −(−Δ)^(α/2) u + u(1 − u)(u − a).

Run this file as the `fraclap` command, and cases can name it.
"""

from typing import ClassVar

from fraclap_mpi.cli.main import main
from fraclap_mpi.equations.base.keys import Key
from fraclap_mpi.equations.base.parabolic import ParabolicEquation
from fraclap_mpi.equations.registry import register
from fraclap_mpi.solvers.nonlinear.reaction import UserReaction


@register
class Nagumo(ParabolicEquation):
    name = "nagumo"
    keys: ClassVar = {"problem.a": Key("number", 0.25, is_constant=True), **ParabolicEquation.keys}

    def __init__(self, a, **shared):
        super().__init__(**shared)
        self.a = a

    def make_reaction(self, problem):
        return UserReaction(problem.grid, lambda u: u * (1 - u) * (u - self.a))

    def diagnostics(self, scheme):
        u = scheme.fields()["u"]
        return {"squares": u.dot(u)}


if __name__ == "__main__":
    raise SystemExit(main())
