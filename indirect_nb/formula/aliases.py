"""Plain stand-ins for the column names that R would refuse, or spell otherwise than we do."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from .. import r
from ..aliases import Variable
from ..errors import RError
from ..findings import collect_findings, report
from .syntax import quote_name, renamed

# Beyond ASCII, what R takes for a letter depends on its version and locale. It reserves "..1" and
# "NA_real_", keeps a model's weights as "(weights)", and breaks long lines when it prints code.
_SAFE = re.compile(r"(?!\.\.|NA_|\()[ -\[\]-_a-~]{1,60}")
_STAND_IN = re.compile(r"\.column\.\d+\.")


class Aliases:
    """The stand-ins for some names."""

    def __init__(self, names: Iterable[str]) -> None:
        awkward = [name for name in names if not _SAFE.fullmatch(name) or _STAND_IN.search(name)]
        self._stand_ins = {name: f".column.{k}." for k, name in enumerate(awkward)}
        self._codes = {stand_in: quote_name(name) for name, stand_in in self._stand_ins.items()}

    def for_r(self, code: str) -> str:
        """Some code, with the stand-ins."""
        return renamed(code, self._stand_ins) if self._stand_ins else code

    def rekeyed(self, columns: Mapping[str, Variable]) -> dict[str, Variable]:
        """Some columns, under the stand-ins."""
        return {self._stand_ins.get(name, name): values for name, values in columns.items()}

    def call(self, function: str, **arguments: Any) -> Any:
        """Call R, and put the names back in whatever it says."""
        if not self._codes:
            return r.call(function, **arguments)
        try:
            with collect_findings() as findings:
                value = r.call(function, **arguments)
        except RError as error:
            raise type(error)(self._restored(str(error))) from None
        report(*(replace(finding, text=self._restored(finding.text)) for finding in findings))
        return self._restored(value)

    def _restored(self, value: Any) -> Any:
        if isinstance(value, str):
            return _STAND_IN.sub(lambda match: self._codes.get(match[0], match[0]), value)
        if isinstance(value, list):
            return list(map(self._restored, value))
        if isinstance(value, dict):
            return {self._restored(key): self._restored(item) for key, item in value.items()}
        return value
