"""What programs can see of the installed xrom. `python -m tests.release_1.surface` prints it as JSON."""

import dataclasses
import inspect
import json
import warnings

from typer.main import get_command

import xrom
from xrom._cli.main import app


def arguments(function):
    """Each argument's kind, position and default."""
    found = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        positional = argument.kind is argument.POSITIONAL_OR_KEYWORD
        default = "required" if argument.default is argument.empty else repr(argument.default)
        if argument.kind is argument.VAR_KEYWORD:
            default = "any keywords"
        found[name] = f"position {position}, {default}" if positional else f"keyword, {default}"
    return found


def members(kind):
    """The arguments of each public method. An attribute has none."""
    found = {}
    if dataclasses.is_dataclass(kind):
        found = {field.name: "attribute" for field in dataclasses.fields(kind)}
    for name in set(dir(kind)) - set(dir(tuple)) - set(dir(Exception)):
        member = getattr(kind, name)
        found[name] = arguments(member) if inspect.isfunction(member) else "attribute"
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def flags(command):
    found = {}
    positional = [option for option in command.params if option.param_type_name == "argument"]
    for position, option in enumerate(positional):
        found[f"argument {position}"] = "required" if option.required else "optional"
    for option in command.params:
        if option not in positional:
            for flag in (*option.opts, *option.secondary_opts):
                found[flag] = "required" if option.required else str(option.default)
    return found


def keys(table):
    return {name: keys(value) if isinstance(value, dict) else "key" for name, value in table.items()}


def surface(folder):
    with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
        rom = xrom.train(xrom.cavity(4, 1))
    study = xrom.uq(rom, samples=4)
    statistics = study.statistics["energy"]
    results = [xrom.sweep(rom, [0.5], f"{folder}/results.csv"), xrom.verify(rom, 2), study, statistics, statistics.mean]
    public = {name: getattr(xrom, name) for name in xrom.__all__}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    classes |= {type(result).__name__: type(result) for result in results}
    functions = {name: value for name, value in public.items() if inspect.isfunction(value)}
    functions |= {"Problem": xrom.Problem, "Mesh": xrom.Mesh}
    root = get_command(app)
    return {
        "names": dict.fromkeys(xrom.__all__, "public"),
        "functions": {name: arguments(function) for name, function in functions.items()},
        "classes": {name: members(kind) for name, kind in classes.items()},
        "commands": {"xrom": flags(root)} | {name: flags(command) for name, command in root.commands.items()},
        "info": keys(rom.info()),
    }


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(surface(scratch), indent=1))
