"""Giving a command the flags that a class in ``broadcast/options.py`` declares."""

import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from functools import wraps
from typing import Annotated, Any

from typer import Option

from bidcast.broadcast.options import Flag

Command = Callable[..., None]


def with_flags(options: Any) -> Callable[[Command], Command]:
    """Add the declared flags to a command, which gets their values as ``**options``."""
    declared = [option for option in fields(options) if option.metadata.get("flag")]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_options(**given: Any) -> None:
            for option in declared:
                value = given.pop(_parameter_name(option), None)
                given[option.name] = _python_value(option, value)
            command(**given)

        signature = inspect.signature(command)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        parameters = [*own, *map(_parameter, declared)]
        vars(with_options)["__signature__"] = signature.replace(parameters=parameters)
        with_options.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_options

    return decorate


def _parameter_name(option: "Field[Any]") -> str:
    return f"no_{option.name}" if option.default is True else option.name


def _python_value(option: "Field[Any]", value: Any) -> Any:
    if option.default is True:
        return not value
    return option.default if value is None else value


def _parameter(option: "Field[Any]") -> inspect.Parameter:
    flag: Flag = option.metadata["flag"]
    name, help, default = _parameter_name(option), flag.help, option.default
    kind: Any = flag.kind
    if isinstance(default, bool):
        kind, default = bool, False
    elif default == ():
        kind, default, help = list[kind] | None, None, f"{help} May be repeated."
    elif default is None:
        kind = kind | None
    names = [f"--{name.replace('_', '-')}", *([flag.short] if flag.short else [])]
    annotation: Any = Annotated[kind, Option(*names, metavar=flag.metavar, help=help)]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )
