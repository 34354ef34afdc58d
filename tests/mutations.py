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
TESTS += ["tests/test_states.py", "tests/test_prices.py"]
MUTATIONS = {
    "optimality.py": [
        ("self.primal <= tol and ", ""),
        ("self.dual <= tol and ", ""),
        (" and self.complementarity <= tol", ""),
        ("v[g] = np.maximum(v[g], 0)", "pass"),
        ("np.abs(stakes.values) - _row_rounding(stakes)", "np.abs(stakes.values)"),
        ("across.max(of_rows), ", "0.0, "),
        ("across.max(outside))", "0.0)"),
        ("np.maximum(bounds.lb - x, x - bounds.ub)", "(bounds.lb - x)"),
        (" - ROUNDING * np.abs(x), 0)", ", 0)"),
        ("gains += overdrafts + unearned", "gains += overdrafts"),
        ("gains += overdrafts + unearned", "gains += unearned"),
        ("np.where(presses, stakes.amount, way)", "np.where(presses, 0.0, way)"),
        ("np.where(presses, stakes.amount, way)", "np.where(presses, stakes.amount, 0.0)"),
        ("np.where(presses, 0.0, imbalance)", "imbalance"),
        ("imbalance), drowned)", "imbalance), 0.0)"),
        ("across.max(gains / stakes.of_players)", "0.0"),
        ("across.sum(gains) / stakes.total", "0.0"),
        ("np.minimum(stakes.force_rounding, HIDDEN * sizes)", "stakes.force_rounding"),
        ("residuals = Residuals(np.nan, np.nan, np.nan)", "pass"),
        ("EMPTY_ROW * beside", "0.0"),
    ],
    "stakes.py": [
        ("own[players.owner[states.remainder]] = 0.0", "pass"),
        ("np.abs(offset) <= np.abs(x)", "np.abs(offset) < np.inf"),
        ("np.where(self.from_bound, offset, x)", "x"),
        ("self.extent = 1.0", "pass"),
        ("if self.extent < 1 and", "if self.extent < 1 or"),
        ("((force > 0) == self.on_lower)", "True"),
        ("v if self.across.any(self.gradient != 0) else np.zeros(len(v))", "v"),
        ("players.each(np.minimum, could_cost)", "players.each(np.maximum, could_cost)"),
        ("np.minimum(FLOOR * cheapest, most)", "0.0"),
        ("np.clip(1.0, FAR * amount, amount)", "amount"),
        ("ORIGIN * amount)", "amount)"),
        ("np.minimum(fees, self.total)", "0.0"),
        ("np.minimum(fees, self.total)", "fees"),
        ("self.homogeneous * np.clip(1.0, FLOOR**2 * floor, floor)", "0.0"),
        ("np.clip(1.0, FLOOR**2 * floor, floor)", "floor"),
        ("np.minimum(gross, max(self.turnover, self.total) / self.length)", "gross"),
        ("self.vanishes * costless", "0.0"),
        ("has_limit & self.problem.rows.linear", "False"),
        ("np.fmin(length, self.length)", "self.length"),
    ],
    "minimality.py": [
        ("    if found.problem.convex:", "    if True:"),
        ("    if problem.affine:", "    if True:"),
        ("for share in PROBES for sign in (1, -1)", "for share in PROBES for sign in (1,)"),
        ("for share in PROBES for", "for share in PROBES[:1] for"),
        (" and deviation.gain > of_player(problem, player, allowed)", ""),
        ("problem.bounds.keep_inside(x))", "x)"),
        ("| (excess <= FEASIBLE", "| (0 * excess <= FEASIBLE"),
        ("SLIGHT * found.stakes /", "1e3 * found.stakes /"),
        ("> MANY_ROUNDINGS * abs(before)", ">= 0"),
        ("range(CORRECTIONS + 1)", "range(1)"),
        (", (touched, tight)):", ",):"),
        (" & ~problem.followed]", "]"),
        ("if given is not None and problem.states:", "if False:"),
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
        ("product(DISTANCES, sizes)", "product(DISTANCES[:1], sizes)"),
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
