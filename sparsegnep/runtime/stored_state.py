"""A state as a header and arrays.

The iterate and its history are in the user's terms, and every release can go on from them.
The *insides* are what else the next step depends on. They serve exact resuming by the same
method alone, and are ignored unless they are of its revision.
"""

from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.pricing import UNUSED, ArcCosts, price
from sparsegnep.flows.recognition import Flows, find_flows
from sparsegnep.flows.restriction import Held, Restriction, WorkingSet, restricted
from sparsegnep.flows.rounds import flows_and_tolls, is_on_working_sets
from sparsegnep.flows.schedule import Round
from sparsegnep.flows.segments import Segments
from sparsegnep.flows.whole_state import priced_state
from sparsegnep.kkt.form import Choice, Method, Plan
from sparsegnep.problem.holdings import Holdings
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.problem.transforms.equilibration import Equilibration, equilibrated
from sparsegnep.problem.transforms.merging import (
    Merging,
    copies_with_one_multiplier,
    find_copies,
    merged,
)
from sparsegnep.problem.transforms.presolve import presolved
from sparsegnep.solver.accelerated import AcceleratedRule
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.paper import PaperRule
from sparsegnep.solver.point import evaluate
from sparsegnep.solver.recovery.watchdog import watched_from
from sparsegnep.solver.result import Record
from sparsegnep.solver.rule import Task
from sparsegnep.solver.start.points import centred_start, earlier_point, paper_start
from sparsegnep.solver.state import Recovery, State, Watch

REVISION = 12  # raise it whenever the insides change; no migration is needed for that
Header = dict[str, Any]
Arrays = dict[str, Vector]
_ARCS = ("kept", "surcharge", "tail_row", "head_row", "demand", "limits", "penalty")


def _linear_choice(task: Task) -> list[str]:
    return [task.settings.linear_solver, task.settings.options.elimination]


def _prefixed(prefix: str, iterate: Iterate) -> Arrays:
    return {prefix + name: values for name, values in iterate._asdict().items()}


def _iterate(prefix: str, arrays: Arrays) -> Iterate:
    return Iterate(*(arrays[prefix + name] for name in Iterate._fields))


def _flows(task: Task) -> Flows:
    flows = find_flows(task.problem, task.settings.options.merge_copies)
    if flows is None:
        raise ValueError("a working set needs a game of flows")
    return flows


def encoded(task: Task, state: State) -> tuple[Header, Arrays]:
    """On working sets the iterate is x and the tolls, since cheapest paths give the rest."""
    problem, flows = state.point.problem, is_on_working_sets(task, state)
    if flows:
        restriction = problem.find(Restriction)
        x, tolls = flows_and_tolls(restriction.flows if restriction else _flows(task), state)
        arrays = {"x": x, "tolls": tolls}
    else:
        arrays = _prefixed("", state.original)
    if holdings := task.problem.holdings:
        arrays |= {"held.x": holdings.x.is_held, "held.dual": holdings.dual.is_held}
    header = {"working_set": flows, "history": [asdict(record) for record in state.history]}
    if flows and state.scaling is None:
        return header, arrays
    insides = {
        "revision": REVISION,
        "linear": [_linear_choice(task), state.choice, state.linear_solver],
    }
    if not flows and (merging := problem.find(Merging)):
        arrays["insides.copies"] = merging.first
    if restriction := problem.find(Restriction):
        insides["round"] = asdict(restriction.round)
        arrays |= {f"insides.{name}": getattr(restriction.working_set, name) for name in _ARCS}
        segments = vars(restriction.working_set.segments)
        arrays |= {f"insides.{name}": values for name, values in segments.items()}
        arrays |= _prefixed("insides.point.", state.point.iterate)
    if state.scaling and (units := problem.find(Equilibration)):
        insides["watch"] = asdict(state.watch)
        arrays["insides.units"] = np.log2(np.append(units.x_unit, units.row_unit)).astype(np.int16)
        arrays["insides.worth"] = np.append(state.scaling.variable, state.scaling.row)
        if state.best and state.best is not state.point and not restriction:
            arrays |= _prefixed("insides.best.", state.best.iterate)
    return header | {"insides": insides}, arrays


def decoded(task: Task, header: Header, arrays: Arrays) -> State:
    """The state, from any version of the format."""
    if header["version"] < 3:
        header, arrays = _upgraded(task.problem, header, arrays)
    if arrays["x"].shape != (task.problem.n,):
        raise ValueError("x is not of this game")
    if holdings := task.problem.holdings:
        arrays = arrays | _as_held(holdings, arrays)
    exact = header.get("insides", {}).get("revision") == REVISION
    state = (_with_insides if exact else _from_iterate)(task, header, arrays)
    return _with_history(state, header)


def _as_held(holdings: Holdings, arrays: Arrays) -> Arrays:
    """Before version 4, every rank stored all shared rows. Now it marks those that it stores."""
    if "held.dual" not in arrays:
        if arrays["dual"].shape != (holdings.dual.size,):
            raise ValueError("the multipliers are not of this game")
        return {
            "dual": holdings.dual.of(arrays["dual"]),
            "slack": holdings.slack.of(arrays["slack"]),
        }
    if not np.array_equal(arrays["held.dual"], holdings.dual.is_held):
        raise ValueError("this rank holds other rows than it stored")
    return {}


def from_x_alone(task: Task, header: Header, arrays: Arrays) -> State:
    """The state for other ranks than stored it. Without a working set, x is only a guess."""
    if header["working_set"]:
        state = _from_iterate(task, header, arrays)
    else:
        rule = AcceleratedRule if task.settings.method == "accelerated" else PaperRule
        state = rule(replace(task, guess=arrays["x"], earlier=None)).start()
    return _with_history(state, header)


def _with_history(state: State, header: Header) -> State:
    return replace(state, history=tuple(Record(**record) for record in header["history"]))


def _with_insides(task: Task, header: Header, arrays: Arrays) -> State:
    insides, problem = header["insides"], presolved(task.problem)
    if header["working_set"]:
        held, parts = Held(arrays["x"]), {name: arrays[f"insides.{name}"] for name in _ARCS}
        segments = Segments(*(arrays[f"insides.{field.name}"] for field in fields(Segments)))
        working_set = WorkingSet(held=held, segments=segments, **parts)
        problem = restricted(_flows(task), working_set, Round(**insides["round"]))
    elif "insides.copies" in arrays:
        problem = merged(problem, arrays["insides.copies"])
    if "watch" in insides:
        units = np.split(np.exp2(arrays["insides.units"], dtype=float), [problem.n])
        problem = equilibrated(problem, *units)
    if header["working_set"]:
        iterate = _iterate("insides.point.", arrays)
    else:
        iterate = problem.from_original(_iterate("", arrays))
    state = State(point := evaluate(problem, iterate, "watch" in insides))
    if "watch" in insides:
        has_best = "insides.best.x" in arrays
        state = State(
            point,
            DualScaling(problem, *np.split(arrays["insides.worth"], [problem.n])),
            evaluate(problem, _iterate("insides.best.", arrays)) if has_best else point,
            Watch(
                **insides["watch"]
                | {"recoveries": tuple(map(Recovery, insides["watch"]["recoveries"]))}
            ),
        )
    asked, (plans, rent, price), name = insides["linear"]
    if asked != _linear_choice(task):
        return state
    plans = tuple(Plan(form, Method(method), stiff) for form, method, stiff in plans)
    return replace(state, choice=Choice(plans, rent, price), linear_solver=name)


def _from_iterate(task: Task, header: Header, arrays: Arrays) -> State:
    if header["working_set"]:
        flows = _flows(task)
        tolls = arrays.get("tolls", np.zeros(0))
        return priced_state(price(ArcCosts(flows, arrays["x"], tolls)), np.nan)
    iterate, rule = _iterate("", arrays), AcceleratedRule(task)
    copies = copies_with_one_multiplier(task.problem, iterate.dual[task.problem.bounds.count :])
    problem = rule.open(copies) if task.settings.options.merge_copies else rule.open_apart()
    if task.settings.method != "accelerated":
        return State(evaluate(problem, problem.from_original(iterate), False))
    _, scaling = centred_start(problem, task.guess, rule.linear)
    return watched_from(earlier_point(scaling.problem, iterate), scaling, Watch())


def _upgraded(problem: Problem, header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Versions 1 and 2 hold the iterate of the merged problem, or of the working set."""
    iterate, header = _iterate("", arrays), header | {"working_set": bool(header.get("round"))}
    if not header["working_set"]:
        stored = merged(problem, find_copies(problem)) if header["merged"] else problem
        if header["merged"] and len(iterate.dual) != stored.bounds.count + stored.n_rows:
            # It merged rows that only look alike, so its multipliers are not of this game.
            return header, _prefixed("", paper_start(problem, iterate.x).iterate)
        return header, _prefixed("", stored.to_original(iterate))
    kept, held, tail, head, demand = (
        arrays[f"working.{name}"] for name in ("kept", "held", "tail_row", "head_row", "demand")
    )
    sizes = {len(kept), len(tail), len(head), len(iterate.x), len(iterate.dual) - len(demand)}
    if len(sizes) > 1:
        raise ValueError("the working set does not fit its iterate")
    x = held.copy()
    x[kept] = np.maximum(iterate.x, UNUSED)
    return header, {"x": x}
