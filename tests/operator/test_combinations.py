"""Each cell of the manual's tables of what goes with what."""

import re

import pytest
from support import ROOT, need_slepc

import fraclap_mpi as fl

IN_TIME = {"problem.initial": "exp(-x^2)", "time.dt": 0.1, "time.end": 0.1}
DIFFUSION = {"equation": "reaction-diffusion", **IN_TIME}
MASK, CLOSED = {"domain.inside": "abs(x) < 0.7"}, {"domain.boundary": "no-flux"}
CORRECTED = {"domain.boundary_correction": True}
# The keys that a phrase in the heading of a row or a column stands for.
PHRASES = {
    "`tempering`": {"tempering": 1.0},
    "`horizon`": {"horizon": 0.9},
    "`coefficient` as a field": {"coefficient": "2 + exp(-x^2)"},
    "`alpha` as a field": {"alpha": "1 + 0.1*tanh(x)"},
    "`poisson`": {},
    "`steady`": {"equation": "steady", "problem.initial": 2, "problem.reaction": "1 - u^3"},
    "`reaction-diffusion`": DIFFUSION,
    "`allen-cahn`": {"equation": "allen-cahn", "problem.delta": 1, **IN_TIME},
    "`eigen`": {"equation": "eigen", "problem.count": 1},
    "`schrodinger`": {"equation": "schrodinger", **IN_TIME},
    "`ground-state`": {"equation": "ground-state", "problem.interaction": -1},
    "`schrodinger` with a complex potential": {
        "equation": "schrodinger",
        **IN_TIME,
        "problem.potential": "-1j*x^2",
    },
    "`time.tolerance`": {**DIFFUSION, "time.tolerance": 1e-2},
    "`time.caputo`": {**DIFFUSION, "time.caputo": 0.5},
    "`domain.inside`": MASK,
    "`domain.exterior`": {**MASK, "domain.exterior": "1 - x^2"},
    "`domain.far_field`": {"domain.far_field": "1/(1 + x^2)"},
    "`domain.boundary_correction`": CORRECTED,
    "`domain.boundary_correction` with α ≤ 1": {**CORRECTED, "alpha": 1},
    '`stencil = "spectral"`': {"stencil": "spectral"},
    "`gamma`": {"gamma": 1.8},
    '`boundary = "no-flux"`': CLOSED,
    '`boundary = "no-flux"` in any other domain': CLOSED | MASK,
    "`drift`": {"problem.drift": ["1 - 3*x"]},
    "`velocity`": {"problem.velocity": ["1 - 3*x"]},
}


def phrases_in(heading):
    """The known phrases in a heading, without those that are only a part of a longer one."""
    found = [phrase for phrase in PHRASES if phrase in heading]
    found = [p for p in found if not any(p in other for other in found if other != p)]
    assert len(found) == heading.count("`") // 2, heading
    return found


def check_cell(row, column, cell):
    case = {"equation": "poisson", "alpha": 1.2, "grid.box": [[-1, 1]], "grid.n": 24}
    case |= PHRASES[row] | PHRASES[column]
    if case["equation"] == "poisson":
        case |= {"problem.f": "1 + x", "problem.potential": 1}
    if cell.startswith("no"):
        names = (re.findall(r"\w+", text.replace("domain.", ""))[0] for text in (row, column))
        with pytest.raises(fl.InputError, match="".join(f"(?=.*{name})" for name in names)):
            fl.run_case(case)
    else:
        assert cell.startswith("yes") and fl.run_case(case).iterations > 0, (row, column)


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 1])
def test_each_combination_works_or_is_refused_as_the_manuals_table_says(number):
    need_slepc()
    page = (ROOT / "docs/reference/operators.md").read_text().partition("## What goes with what")[2]
    table = re.findall(r"(?m)(?:^\|.*\n)+", page)[number]
    header, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in table.splitlines())
    assert len(rows) >= 12
    for heading, *cells in rows:
        for row in phrases_in(heading):
            for column, cell in zip(header[1:], cells, strict=True):
                check_cell(row, column, cell)
