"""Looking at an estimating function as a vector field."""

from __future__ import annotations

import ipywidgets
import numpy as np

import indirect_nb as inb
from indirect_nb import plots
from indirect_nb.numerics.linear import Array

from .controls import as_html, folded, greyed, hint, labelled, offer, row, show
from .dial import Dial, Limits
from .downloads import Picture
from .explorer import Explorer, IncompleteError
from .script import Script

EXAMPLES = {
    "voter transitions (synthetic)": (
        "inb.voter_transitions([13, 9, 15, 8, 14, 11], [[15, 8], [4, 18], [20, 6], [6, 12], [12, "
        "16], [9, 11]])"
    ),
    "NO2, error variance 81": (
        "inb.conditional_score(inb.datasets.no2().ill, inb.datasets.no2().no2, 81.0)"
    ),
}
ABOUT = (
    "An estimating function that is not the gradient of any likelihood, drawn as arrows over two "
    "parameters. Near the point that you choose, it splits into a gradient, which gives a "
    "quasi-likelihood, and a part that only circulates."
)
YOURS = "what you passed in"


class FieldExplorer(Explorer):
    """See a field, its two parts and its quasi-likelihood, as the linearisation point moves.

    Parameters
    ----------
    field : Field, optional
        Of two or more parameters. Wang's two examples can also be chosen.

    Attributes
    ----------
    result : LinearField or None
    code : str

    Examples
    --------
    >>> explorer = inb.widgets.FieldExplorer()
    >>> explorer.sliders[0].value = 0.65
    >>> float(explorer.result.at[0])
    0.65
    """

    def __init__(self, field: inb.Field | None = None) -> None:
        super().__init__()
        if field is not None and not (isinstance(field, inb.Field) and len(field.names) > 1):
            raise inb.ArgumentError("Pass an inb.Field of two or more parameters.")
        self._given = None if field is None else Script().users("field", field)
        self.example = labelled(
            ipywidgets.Dropdown, "Field", options=[*[YOURS] * (field is not None), *EXAMPLES]
        )
        self.across, self.up = (labelled(ipywidgets.Dropdown, label) for label in ("Across", "Up"))
        self.sliders: list[Dial] = []
        self._point, self.report = ipywidgets.VBox(), ipywidgets.HTML()
        self.parts = Picture()
        self._field, self._words = Script(), ""
        self._watch(self._load, self.example)
        self._watch(self._linearise, self.across, self.up)
        listing = folded("Code", self._listing)
        self.children = [
            self._style,
            ipywidgets.HTML(hint(ABOUT)),
            row(self.example, self.across, self.up),
            self._point,
            self.messages,
            self.report,
            self.parts,
            self.parts.files,
            listing,
        ]
        self._handler(self._load)()

    def _result_html(self) -> str:
        return self.messages.value + self.report.value

    def _load(self) -> None:
        name = self.example.value
        script = (
            self._given if name == YOURS and self._given else Script().run("field", EXAMPLES[name])
        )
        field = script["field"]
        centre, reach = field.start, np.maximum(np.abs(field.start), 1.0)
        try:
            root = field.estimate()
            centre, reach = root.params.to_numpy(), 3 * root.bse.to_numpy()
        except inb.IndirectError as error:
            inb.errors.doubt(f"No root was found, so the view is round the start. {error}")
        self._field = script
        for old in self.sliders:
            old.close()
        self.sliders = [
            Dial("Linearise at", float(f"{c:.4g}"), (float(c - r), float(c + r)), Limits())
            for c, r in zip(centre, reach, strict=True)
        ]
        names = [ipywidgets.HTML(as_html(name)) for name in field.names]
        self._point.children = [row(*pair) for pair in zip(self.sliders, names, strict=True)]
        self._watch(self._linearise, *self.sliders)
        for control, chosen in zip((self.across, self.up), field.names, strict=False):
            offer(control, field.names, chosen)
            show(control, len(field.names) > 2)
        self._linearise()

    def _linearise(self) -> None:
        # Until it is drawn again, what is on show is for another point.
        self.report.value = greyed(self._words, True)
        show(self.parts, False)
        if not all(dial.is_usable for dial in self.sliders):
            raise IncompleteError("type a number for each parameter.")
        if self.across.value == self.up.value:
            raise IncompleteError("choose two different parameters for the axes.")
        field, at = self._field["field"], [float(dial.value) for dial in self.sliders]
        self._accept(self._field.run("result", f"field.linearise({at!r})"))
        ranges = {name: dial.reach for name, dial in zip(field.names, self.sliders, strict=True)}
        box = {name: ranges[name] for name in (self.across.value, self.up.value)}

        def paint(axes: Array) -> None:
            for ax, part in zip(axes.flat, ("field", "gradient", "divergence-free"), strict=False):
                plots.vector_field(field, at, box, part, ax=ax)
            plots.quasi_likelihood(field, at, box, ax=axes.flat[3])

        self.parts.draw(paint, (7.6, 6.2), grid=(2, 2))
        peak = ", ".join(f"{value:.4g}" for value in self.result.maximiser())
        self._words = as_html(f"Asymmetry of the Jacobian here: {field.asymmetry([at]):.3f}.")
        self._words += as_html(f"The quasi-likelihood peaks at ({peak}).")
        self.report.value = self._words
