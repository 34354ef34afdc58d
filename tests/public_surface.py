"""Lists every public name, argument and flag. Run it to print the list."""

import dataclasses
import inspect

import sparsegnep as sg
import sparsegnep.pyomo
from sparsegnep.cli.parser import build_parser
from sparsegnep.pyomo.plugin import Solver


def signature(function):
    found = inspect.signature(function)
    plain = [
        parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()
    ]
    return str(found.replace(parameters=plain, return_annotation=found.empty))


def describe_item(name, item):
    if item is sg.Status:
        return [f"{name}.{status.name} = {status.value}" for status in item]
    if not callable(item):
        return [f"{name} = {item}"]
    if not inspect.isclass(item):
        return [name + signature(item)]
    members = [(key, value) for key, value in inspect.getmembers(item) if not key.startswith("_")]
    fields = (
        {field.name for field in dataclasses.fields(item)}
        if dataclasses.is_dataclass(item)
        else set()
    )
    return [name + signature(item)] + [
        f"{name}.{key}{signature(value) if inspect.isfunction(value) else ''}"
        for key, value in members
        if key not in fields
    ]


def describe():
    lines = []
    for module in (sg, sg.analysis, sg.batch, sg.gallery, sg.networks, sparsegnep.pyomo):
        for name in module.__all__:
            lines += describe_item(f"{module.__name__}.{name}", getattr(module, name))
    lines.append("SolverFactory('sparsegnep').solve" + signature(Solver.solve))
    game, steps = sg.gallery.example_7_1(), []
    result = sg.solve(game, callback=steps.append)
    report = sg.analysis.check_assumptions(game, result)
    for item in (
        *(steps[0], result.history[0], result.residuals, sg.verify(game, result.x), report["A1"]),
        *(sg.analysis.active_set(game, result), sg.analysis.convergence(game, result)),
        *(
            sg.Model().player(),
            sg.Model().players(2),
            sg.Model().players(2).items([0]),
            sg.KKTSystem(game),
            game,
            game.constraints[0],
        ),
        sg.networks.RoutingGame(sg.gallery.road_network(2, zones=2)),
    ):
        names = [key for key in dir(item) if not key.startswith("_")]
        lines.append(f"{type(item).__name__}: {' '.join(names)}")
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        flags = [(action.option_strings or [action.dest])[-1] for action in command._actions]
        lines.append(f"sparsegnep {name} {' '.join(flags)}")
    return lines


if __name__ == "__main__":
    print("\n".join(describe()))
