"""Whether the cures that a message advises exist."""

import functools
import inspect
import re

import indirect_nb as inb

ARGUMENT = re.compile(r"(?<![\w.'\"])([a-z_]+)=(?![=\"])")
DOTTED = re.compile(r"\b(?:inb|bridges)(?:\.\w+)+")
# Those of survey's svydesign, pandas' reset_index and statsmodels' fit_regularized.
FOREIGN_ARGUMENTS = {"fpc", "drop", "refit"}


@functools.cache
def arguments_by_name():
    """The arguments of every public function, class and method."""
    found = {}
    for module in (inb, inb.bridges, inb.estimators, inb.plots, inb.datasets):
        for name in module.__all__:
            value = getattr(module, name)
            members = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else []
            for label, function in [(name, value), *(m for m in members if m[0][0] != "_")]:
                if not (inspect.isclass(function) and issubclass(function, Exception)):
                    try:
                        found.setdefault(label, set()).update(
                            inspect.signature(function).parameters
                        )
                    except (TypeError, ValueError):
                        continue
    return found


def missing_names(message):
    for path in DOTTED.findall(message):
        try:
            functools.reduce(getattr, path.removeprefix("inb.").split("."), inb)
        except AttributeError:
            yield path


def missing_cures(message, analysis, step):
    """Those that neither the step, the fit, its bridges nor anything the message names has."""
    known, words = arguments_by_name(), set(re.findall(r"\w+", f"{message} {step}"))
    words |= {"adjust", analysis.kind.fitter, *(cls.__name__ for cls in analysis.entry.classes)}
    offered = {argument for name in words & set(known) for argument in known[name]}
    offered |= FOREIGN_ARGUMENTS
    return [*missing_names(message), *(f"{a}=" for a in set(ARGUMENT.findall(message)) - offered)]
