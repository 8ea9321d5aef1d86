"""A table as LaTeX that pdfLaTeX compiles with no package, and that fits the page."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Sequence

# The narrowest standard page, in points, and a character's width in each size of type.
PAGE, GAP = 345.0, 8.0
SIZES = {"": 5.0, r"\small": 4.65, r"\footnotesize": 4.25, r"\scriptsize": 4.0, r"\tiny": 3.4}
# A first column is not wrapped to fewer characters than this.
LEAST_LABEL = 14

_SIGNS = {
    "\u00d7": "times", "\u2265": "geq", "\u2264": "leq", "\u2260": "neq", "\u2248": "approx",
    "\u00b1": "pm", "\u00b5": "mu", "\u2192": "rightarrow", "\u2191": "uparrow",
    "\u2193": "downarrow", "\u221e": "infty", "\u2206": "Delta",
}  # fmt: skip


def _greek() -> dict[str, str]:
    """TeX has no command for the letters that look Latin."""
    latin = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # noqa: RUF001
    letters = {}
    for letter in map(chr, (*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA))):
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        letters[letter] = f"$\\{name.title() if letter.isupper() else name}$"
    return letters | latin


_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"[": "{[}", "*": "{*}", "<": "$<$", ">": "$>$", "|": "$|$", "\\": r"\textbackslash{}"}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\u2003": r"\quad{}", "\u2212": "$-$"}
    | {sign: f"$\\{name}$" for sign, name in _SIGNS.items()}
    | {chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)}
    | {chr(0x2070 + digit): f"$^{digit}$" for digit in (0, *range(4, 10))}
    | {"\u207a": "$^+$", "\u207b": "$^-$"}
    | _greek()
)


def escaped(text: str) -> str:
    """Text that prints as itself."""
    return unicodedata.normalize("NFC", text).translate(_ESCAPES)


def latex_table(caption: str, lead: str, rows: Sequence[Sequence[str]], notes: str) -> str:
    """A wide table gets wrapped headings, then a wrapped first column, then smaller type."""
    head, body = [escaped(cell) for cell in rows[0]], [map(escaped, row) for row in rows[1:]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    first, settings = "l", []
    if (sum(widths) + 2.4 * len(widths)) * SIZES[""] > PAGE:
        for k, (title, *cells) in list(enumerate(zip(*rows, strict=True)))[1:]:
            widths[k] = max([1, *map(len, (*cells, *title.split()))])
            if len(lines := textwrap.wrap(title, widths[k])) > 1:
                head[k] = r"\shortstack[r]{" + r"\\".join(map(escaped, lines)) + "}"
        room = {
            size: PAGE - GAP * len(widths) - each * sum(widths[1:]) for size, each in SIZES.items()
        }
        least = min(widths[0], LEAST_LABEL)
        size = next((size for size in SIZES if room[size] >= least * SIZES[size]), r"\tiny")
        settings = [rf"{size}\setlength{{\tabcolsep}}{{{GAP / 2:.0f}pt}}"]
        if widths[0] * SIZES[size] > room[size]:
            first = f"p{{{max(room[size], least * SIZES[size]):.0f}pt}}"
    return "\n".join(
        [
            r"\begin{table}",
            rf"\caption{{{escaped(caption)}}}",
            *([rf"{{\footnotesize {escaped(lead)}}}\par\smallskip"] if lead else []),
            *settings,
            rf"\begin{{tabular}}{{{first}{'r' * (len(head) - 1)}}}",
            *(r"\hline", " & ".join(head) + r" \\", r"\hline"),
            *(" & ".join(row) + r" \\" for row in body),
            r"\hline",
            r"\end{tabular}",
            rf"\par\smallskip{{\footnotesize {escaped(notes)}}}",
            r"\end{table}",
        ]
    )
