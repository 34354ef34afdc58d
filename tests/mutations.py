"""Breaks each clause of the judge in a copy of the package, and expects a test to fail."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
TESTS = ["tests/test_judge.py", "tests/test_verdicts.py", "tests/test_random_games.py"]
TESTS += ["tests/test_convergence.py::test_a_fit_with_parameters_of_very_different_sizes"]
TESTS += ["tests/test_states.py", "tests/test_prices.py", "tests/test_extreme_units.py"]
TESTS += ["tests/test_far_from_linear.py"]
MUTATIONS = {
    "optimality.py": [
        ("self.primal <= tol and ", ""),
        ("self.dual <= tol and ", ""),
        (" and self.complementarity <= tol", ""),
        ("v[g] = np.maximum(v[g], 0)", "pass"),
        ("_less_rounding(scales.values, _row_rounding(scales))", "scales.values"),
        ("across.max(row_errors), ", "0.0, "),
        ("across.max(bound_errors))", "0.0)"),
        ("beyond_rounding(given - x, x)", "np.maximum(x - given, 0)"),
        ("beyond_rounding(given - x, x)", "np.abs(given - x)"),
        ("np.maximum(gaps, overdrafts / cost_scales)", "gaps"),
        ("gains += _by_holder(scales, of_slacks)", "pass"),
        ("np.where(is_pressed, scales.amount, way)", "np.where(is_pressed, 0.0, way)"),
        ("np.where(is_pressed, scales.amount, way)", "np.where(is_pressed, scales.amount, 0.0)"),
        ("left * ~is_pressed", "left"),
        ("~is_pressed, drowned)", "~is_pressed, 0.0)"),
        ("np.maximum(gains / cost_scales, pairs**2)", "gains / cost_scales"),
        ("np.maximum(gains / cost_scales, pairs**2)", "pairs**2"),
        ("np.minimum(rounding, HIDDEN * sizes)", "rounding"),
        ("residuals = Residuals(np.nan, np.nan, np.nan)", "pass"),
        ("EMPTY_ROW * beside", "0.0"),
        ("np.maximum(off_bound, pull / sizes)", "off_bound"),
        ("force_errors[is_on_pole] = 0, 0, 1", "force_errors[is_on_pole] = 0, 0, 0"),
    ],
    "scales.py": [
        ("own[players.owner[states.remainder]] = 0.0", "pass"),
        ("self._offset = x - self.anchor", "self._offset = x"),
        ("self.force * self.inwards", "np.abs(self.force)"),
        (" * self.across.any(gradient != 0)", ""),
        ("players.each(np.minimum, could_cost)", "players.each(np.maximum, could_cost)"),
        ("self._paid + self._could_pay", "self._paid"),
        ("np.clip(real, ORIGIN * self.distance, self.distance)", "self.distance"),
        ("np.minimum(fees, self.total_cost)", "0.0"),
        ("np.minimum(fees, self.total_cost)", "fees"),
        ("FEW_ROUNDINGS * typical, in_use, terms)", "-1, in_use, terms)"),
        ("FEW_ROUNDINGS * typical, in_use, terms)", "np.inf, in_use, terms)"),
        ("np.clip(DWARFED * limit, terms / DWARFED, terms)", "terms"),
        ("np.fmin(prices, payable)", "prices"),
        ("constant / FLOOR + paid", "np.inf"),
        ("others + self._lasting_terms()", "others"),
        ("range(HOPS)", "range(0)"),
    ],
    "minimality.py": [
        ("    if found.problem.convex:", "    if True:"),
        ("    if problem.affine:", "    if True:"),
        ("for share in PROBES for sign in (1, -1)", "for share in PROBES for sign in (1,)"),
        ("for share in PROBES for", "for share in PROBES[:1] for"),
        (" and deviation.gain > of_player(problem, player, allowed)", ""),
        ("problem.bounds.keep_inside(x))", "x)"),
        ("| (excess <= FEASIBLE", "| (0 * excess <= FEASIBLE"),
        ("SLIGHT * tol * found.cost_scales", "1e3 * tol * found.cost_scales"),
        ("> MANY_ROUNDINGS * abs(before)", ">= 0"),
        ("range(CORRECTIONS + 1)", "range(1)"),
        (", (touched, tight)):", ",):"),
        (" & ~problem.followed]", "]"),
        ("if problem.states and player not in", "if False and player not in"),
        ("players.costless", "players.price_takers"),
    ],
    "farkas.py": [
        ("if not across.all(weights[g] >= 0):", "if False:"),
        ("<= CANCELLED * terms", "<= 1e-6 * terms"),
        ("<= CANCELLED * terms", "< 0"),
        (" - across.sum(drops)", ""),
        ("x - bounds.lb, bounds.ub - x", "0.0, bounds.ub - x"),
        ("least > MARGIN * across_rows.sum(shares) + noise", "True"),
        ("MARGIN * across_rows.sum(shares)", "0.0"),
        (" and _lies_above_tangents(problem, x, weights)", ""),
        ("in DISTANCES:", "in DISTANCES[:1]:"),
        ("if problem.rows.curvature is not None:", "if False:"),
        ("problem.across.any(level * values > 0)", "False"),
        (" - EMPTY_ROW * largest", ""),
        ("empty & (violations > 0)", "empty & False"),
    ],
}


def survives(folder, name, old, new):
    path = folder / "sparsegnep" / "certify" / name
    source = path.read_text(encoding="utf-8")
    if old not in source:
        raise ValueError(f"{name} no longer has {old!r}")
    path.write_text(source.replace(old, new, 1), encoding="utf-8")
    command = [sys.executable, "-B", "-m", "pytest", "-x", *TESTS]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
    path.write_text(source, encoding="utf-8")
    return run.returncode != 1


def main(names):
    with tempfile.TemporaryDirectory() as temporary:
        folder, survivors = Path(temporary), 0
        for part in ("sparsegnep", "tests", "benchmarks"):
            shutil.copytree(ROOT / part, folder / part, ignore=shutil.ignore_patterns("*.pyc"))
        if not survives(folder, "farkas.py", "", ""):
            return "The tests fail without any mutation."
        for name in names:
            for old, new in MUTATIONS[name]:
                if survives(folder, name, old, new):
                    survivors += 1
                    print(f"survived in {name}: {old!r} -> {new!r}", flush=True)
    print(f"{survivors} of {sum(len(MUTATIONS[name]) for name in names)} mutations survived")
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(MUTATIONS)))
