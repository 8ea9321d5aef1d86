"""Every example in a docstring runs and prints what it shows."""

import doctest
import importlib
import pkgutil

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import quiet

import indirect_nb as inb


def examples():
    found = []
    names = [module.name for module in pkgutil.walk_packages(inb.__path__, "indirect_nb.")]
    names += [
        module.name
        for module in pkgutil.walk_packages(inb.widgets.__path__, "indirect_nb.widgets.")
    ]
    for name in names:
        if name.endswith(".kernel"):
            continue
        for test in doctest.DocTestFinder().find(importlib.import_module(name), globs={}):
            if test.examples:
                marks = [pytest.mark.r] * ("rpy2" in "".join(e.source for e in test.examples))
                found.append(pytest.param(test, id=test.name, marks=marks))
    return found


@pytest.mark.parametrize("test", examples())
def test_example(test):
    inb.r.available()
    test.globs = {"inb": inb, "np": np, "pd": pd}
    with quiet():
        assert doctest.DocTestRunner().run(test).failed == 0
    pyplot.close("all")
