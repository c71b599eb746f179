"""A minute's worth of the sweep's seeds, and tests that its checks notice wrong answers."""

import numpy as np
import pytest
from problem_sweep import checks, solving
from problem_sweep.draw import EQUATIONS, draw
from problem_sweep.problem import Dice
from problem_sweep.supervisor import Report, results_of, sweep

import fraclap_mpi as fl

SEEDS = range(120)


def first_problem(condition):
    return next(problem for problem in map(draw, range(1000)) if condition(problem))


@pytest.mark.mpi
def test_random_problems_pass_their_checks(tmp_path):
    reports = sweep(SEEDS, workers=1)
    failures = [report.describe(tmp_path) for report in reports if report.failed]
    assert not failures, "\n".join(failures)
    assert sum("dense_solution" in report.passed for report in reports) > 0.9 * len(SEEDS)
    made = {name for report in reports for name in report.passed}
    assert made >= {check.__name__ for check in checks.ALWAYS | checks.SOMETIMES} | {"ranks"}


@pytest.mark.slow
@pytest.mark.parametrize("equation", [*EQUATIONS, "ground-state"])
def test_an_error_of_one_in_a_thousand_is_noticed(equation):
    def has_tight_bounds(problem):
        is_mild = not problem.is_singular and "potential" not in problem.case.get("problem", {})
        return problem.case["equation"] == equation and is_mild and not problem.is_adaptive

    problem = first_problem(has_tight_bounds)
    trial = checks.Trial(problem, solving.solve(problem), Dice(0))
    checks.dense_solution(trial)
    for values in trial.answer.values.values():
        values *= 1.001
    with pytest.raises(solving.Failure, match="is off by"):
        checks.dense_solution(trial)


def test_a_refusal_is_a_failure():
    with pytest.raises(solving.Failure, match=r"InputError.*alpha"):
        solving.solve(draw(0).changed({"alpha": 3}))


def test_a_run_that_takes_too_long_is_a_failure(monkeypatch):
    monkeypatch.setattr(solving, "CPU_SECONDS", 0.05)
    monkeypatch.setattr(fl, "run_case", lambda *_: sum(1 for _ in range(10**9)))
    with pytest.raises(solving.Failure, match="took over"):
        solving.solve(draw(0))


@pytest.mark.slow
def test_a_new_worker_takes_over_from_one_that_crashed():
    crash, report = results_of([-1, 0])  # NumPy refuses a negative seed
    assert "ended with the code 1" in str(crash)
    assert report.seed == 0


def test_the_saved_case_repeats_the_problem(tmp_path):
    problem = first_problem(
        lambda p: p.case["equation"] == "poisson" and "mask" in p.case["domain"]
    )
    report = Report(problem.seed)
    report.fail("solve", "a message", problem)
    assert f"seed {problem.seed} fails solve: a message" in report.describe(tmp_path)
    u = fl.run_case(tmp_path / f"{problem.seed}-solve" / "case.toml").u.gather()
    np.testing.assert_allclose(u.ravel(), solving.solve(problem).values["u"], rtol=0, atol=1e-7)
