"""A benchmark's rows as LaTeX that plain pdfLaTeX sets on a page, with booktabs alone."""

import re
import string
import unicodedata

from mmwave_lab.results.tables import code_point, wrapped

# Letters in a line of a name and of a note, so that a table fits the text of the article class.
_NAME, _NOTE = 26, 66
_MAX_LINES = 36  # A table cannot break across pages.
_MAX_NOTE = 300

_SPELT = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPELT |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''"}
_SPELT |= {letter: "\\" + letter for letter in "&%$#_{}"} | {"ß": r"\ss{}", "ł": r"\l{}"}
_SPELT |= {letter: f"{{{letter}}}" for letter in "[]*`"} | {"ø": r"\o{}", "æ": r"\ae{}"}
_SPELT |= {"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "…": r"\dots{}"}
_SPELT |= {"†": r"\dag{}", "°": r"$^\circ$", "²": "$^2$", "³": "$^3$", "−": "$-$", "ο": "o"}
_SYMBOLS = {
    "αβγδεζηθικλμµνξπρσςτυφχψω": "alpha beta gamma delta varepsilon zeta eta theta iota kappa "
    "lambda mu mu nu xi pi rho sigma varsigma tau upsilon varphi chi psi omega",
    "ΓΔΘΛΞΠΣΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    "×±·≤≥≈≠∞→": "times pm cdot leq geq approx neq infty to",
}
for _letters, _names in _SYMBOLS.items():
    _SPELT |= {x: f"$\\{name}$" for x, name in zip(_letters, _names.split(), strict=True)}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0307\u0308\u030a\u030c\u0327", "`'^~.\"rvc", strict=True)
)


def escaped(text: str) -> str:
    """Return a user's text as LaTeX. A letter that its fonts lack is given by its number."""
    return re.sub("-(?=-)", "-{}", "".join(_spelt(letter) or "" for letter in _settable(text)))


def latex_tables(
    headers: list[str], rows: list[list[str]], title: str, legend: str, notes: list[str]
) -> str:
    """Return as many floats as the rows need.

    A row is a name, its figures and a remark. The remark has no header, and goes below the rest.
    """

    def across(text: str, style: str) -> list[str]:
        start = rf"\multicolumn{{{len(headers)}}}{{l}}{{{style}"
        return [start + escaped(line) + r"} \\" for line in wrapped(_settable(text), _NOTE) if line]

    blocks = []
    for name, *figures, remark in rows:
        first, *more = wrapped(_settable(name), _NAME)
        blocks.append([" & ".join(map(escaped, [first, *figures])) + r" \\"])
        blocks[-1] += [rf"\quad {escaped(line)} \\" for line in more]
        blocks[-1] += across(remark, r"\quad\itshape ")
    for note in notes:
        blocks.append(
            [r"\midrule", *across(note[:_MAX_NOTE] + ("…" if len(note) > _MAX_NOTE else ""), "")]
        )
    parts: list[list[str]] = [[]]
    for block in blocks:
        if parts[-1] and len(parts[-1]) + len(block) > _MAX_LINES:
            parts.append([])
        parts[-1] += block
    lines, numbers = [], "r" * (len(headers) - 2)
    for number, part in enumerate(parts):
        caption = escaped(f"{title} Continued." if number else f"{title} {legend}".strip())
        lines += [
            r"\begin{table*}",
            r"\centering\footnotesize",
            rf"\begin{{tabular}}{{ll{numbers}}}",
        ]
        lines += [
            r"\toprule",
            " & ".join(map(escaped, headers)) + r" \\",
            r"\midrule",
            *part,
            r"\bottomrule",
        ]
        lines += [r"\end{tabular}", rf"\caption{{{caption}}}", r"\end{table*}", ""]
    return "\n".join(lines)


def _settable(text: str) -> str:
    return "".join(x if _spelt(x) else code_point(x) for x in unicodedata.normalize("NFC", text))


def _spelt(letter: str) -> str | None:
    if letter in _SPELT or letter.isascii():
        return _SPELT.get(letter, letter)
    parts = unicodedata.normalize("NFD", letter)
    if parts[0] in string.ascii_letters and parts[1:] in _ACCENTS:
        return f"\\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return None
