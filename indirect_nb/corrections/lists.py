"""Several bridges as one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..aliases import Vector
from ..core.estimate import Estimate
from ..errors import ArgumentError, listed
from ..findings import inform
from ..inference.adjust import as_bridge
from ..inference.bridge import Account, Bridge, Problem
from ..latent.route import general_problem, rows_with_gaps
from ..numerics.linear import Array
from ..phases.incomplete_rows import with_dropped_rows
from ..stages.assembly import Redraw, RedrawnBridge


@dataclass(frozen=True, eq=False)
class BridgeList(RedrawnBridge):
    """A list with missing values or a gold standard in it. Those true values are drawn."""

    bridges: tuple[Bridge, ...]

    listable = True

    @property
    def fills_gaps(self) -> bool:  # type: ignore[override]
        """If any bridge does."""
        return any(bridge.fills_gaps for bridge in self.bridges)

    def combined_with(self, others: Sequence[Bridge]) -> Bridge:
        """Add more bridges. Gaps can be filled before any bridge at all."""
        parts = [*self.bridges]
        for other in others:
            parts += other.bridges if isinstance(other, BridgeList) else [other]
        whole = BridgeList(tuple(parts))
        if not whole.fills_gaps and (rest := [part for part in parts if not part.listable]):
            return rest[0].combined_with([part for part in parts if part is not rest[0]])
        if sum(part.fills_gaps for part in parts) > 1:
            raise ArgumentError("MissingValues is given twice. Keep one.")
        return whole

    def in_turn(self) -> tuple[Bridge, Bridge] | None:
        """A gold standard needs no model of its errors if it can come last."""
        last = [bridge for bridge in self.bridges if bridge.comes_last]
        rest = [bridge for bridge in self.bridges if not bridge.comes_last]
        return (as_bridge(rest), last[0]) if len(last) == 1 and not self.fills_gaps else None

    def with_gaps(self) -> Bridge:
        """The list that also fills gaps."""
        first, *rest = sorted(self.bridges, key=lambda own: not own.gold_standard())
        return self if self.fills_gaps else first.with_gaps().combined_with(rest)

    def all_rows(self, naive: Estimate) -> Estimate:
        """An imported fit is made again with the rows that it dropped, if those are wanted."""
        return with_dropped_rows(naive) if self.fills_gaps else naive

    def suited_to(self, naive: Estimate) -> Bridge:
        """Without a gap, the other bridges can take their own routes."""
        if not self.fills_gaps or rows_with_gaps(self.all_rows(naive))[1]:
            return self
        inform("missing values", "The fit dropped no rows, so there are no gaps to fill.")
        return as_bridge([own for own in self.bridges if not own.fills_gaps]).suited_to(naive)

    def problem(self, naive: Estimate, start: Vector | None) -> Problem:
        """The estimate is found directly."""
        if (plainer := self.suited_to(naive)) is not self:
            return plainer.problem(naive, start)
        return general_problem(self.bridges, naive)

    def accounts(self, naive: Estimate, problem: Problem) -> list[Account]:
        """Each bridge's."""
        return [own for bridge in self.bridges for own in bridge.accounts(naive, problem)]

    def describe(self) -> str:
        """Name each bridge."""
        return " and ".join(bridge.describe() for bridge in self.bridges)

    def assumptions(self) -> list[str]:
        """Each bridge's, and their independence."""
        own = [clause for bridge in self.bridges for clause in bridge.assumptions()]
        return [*dict.fromkeys(own), "errors of different kinds are independent"]

    def exact_inputs(self) -> list[str]:
        """Each bridge's."""
        return [text for bridge in self.bridges for text in bridge.exact_inputs()]

    def gold_standard(self) -> Mapping[str, Any]:
        """Each bridge's."""
        return {name: gold for own in self.bridges for name, gold in own.gold_standard().items()}

    def in_row_order(self, naive: Estimate) -> Bridge:
        """Each bridge's."""
        first, *rest = (bridge.in_row_order(naive) for bridge in self.bridges)
        return first.combined_with(rest)

    def on_rows(self, rows: Array) -> Bridge:
        """Each bridge's."""
        first, *rest = (bridge.on_rows(rows) for bridge in self.bridges)
        return first.combined_with(rest)

    def columns_read(self, naive: Estimate) -> list[str]:
        """Each bridge's."""
        return [name for bridge in self.bridges for name in bridge.columns_read(naive)]

    def needs_all_rows(self, naive: Estimate) -> str:
        """If any bridge does."""
        return max(bridge.needs_all_rows(naive) for bridge in self.bridges)

    def keeps_covariance(self, naive: Estimate) -> bool:
        """Only if every bridge does."""
        return all(bridge.keeps_covariance(naive) for bridge in self.bridges)

    def inputs(self) -> Mapping[str, Any]:
        """Each input as ``"position.name"``, and by name alone if only one bridge has it."""
        found: dict[str, Any] = {}
        for k, bridge in enumerate(self.bridges):
            given = {name: value for name, value in bridge.inputs().items() if value is not None}
            found |= {f"{k}.{name}": value for name, value in given.items()}
            found |= {name: value for name, value in given.items() if self._owners(name) == [k]}
        return found

    def _owners(self, name: str) -> list[int]:
        return [k for k, part in enumerate(self.bridges) if part.inputs().get(name) is not None]

    def with_inputs(self, **changes: object) -> Bridge:
        """A copy with some inputs replaced; see :meth:`inputs` for their names."""
        if wrong := set(changes) - set(self.inputs()):
            raise ArgumentError(
                f"{listed(wrong)} is not among the inputs {listed(self.inputs(), 30)}."
            )
        own: list[dict[str, Any]] = [{} for _ in self.bridges]
        for label, value in changes.items():
            position, _, name = label.rpartition(".")
            own[int(position) if position else self._owners(name)[0]][name] = value
        first, *rest = (b.with_inputs(**new) for b, new in zip(self.bridges, own, strict=True))
        return first.combined_with(rest)

    def columns_beside(self) -> list[str]:
        """Each bridge's."""
        return [name for bridge in self.bridges for name in bridge.columns_beside()]

    def redrawn(self, draw: Redraw) -> Bridge:
        """Redraw every bridge; inputs that they share move together."""
        first, *rest = (
            own.redrawn(draw) if isinstance(own, RedrawnBridge) else own for own in self.bridges
        )
        return first.combined_with(rest)
