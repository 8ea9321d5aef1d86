"""Every public name, with its arguments and their defaults."""

import inspect

import indirect_nb as inb


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("indirect_nb")]
    names = {name for base in ours for name in vars(base)}
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    found = {}
    for module in (inb, inb.bridges, inb.estimators, inb.datasets, inb.plots, inb.widgets, inb.r):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value)
            for member in members(value) if inspect.isclass(value) else []:
                method = getattr(value, member)
                found[f"{path}.{member}"] = arguments(method) if inspect.isroutine(method) else []
    return found
