"""A benchmark's rows as LaTeX that plain pdfLaTeX sets on a page, with booktabs alone."""

import unicodedata

from mmwave_lab.results.tables import code_point, wrapped

# Letters in a line of each column, so that a table fits the text of the article class.
_WIDTHS = (21, 6, 22, 22, 22)
_MAX_LINES = 36  # A table cannot break across pages.
_MAX_NOTE = 300

_SPELT = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPELT |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''"}
_SPELT |= {letter: "\\" + letter for letter in "&%$#_{}"} | {"ß": r"\ss{}", "ł": r"\l{}"}
_SPELT |= {letter: f"{{{letter}}}" for letter in "[]*`"} | {"ø": r"\o{}", "æ": r"\ae{}"}
_SPELT |= {"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "…": r"\dots{}"}
_SPELT |= {"°": r"$^\circ$", "²": "$^2$", "³": "$^3$", "−": "$-$", "ο": "o"}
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

    def spelt(letter: str) -> str:
        base, *marks = list(unicodedata.normalize("NFD", letter))
        if letter in _SPELT or letter.isascii():
            return _SPELT.get(letter, letter)
        if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
        return f"{{{code_point(letter)}}}"

    return "".join(map(spelt, unicodedata.normalize("NFC", text).replace("--", "-\0-"))).replace(
        "\0", "{}"
    )


def latex_tables(
    headers: list[str], rows: list[list[str]], title: str, legend: str, notes: list[str]
) -> str:
    """Return as many floats as the rows need. A long cell takes several lines."""
    parts: list[list[str]] = [[]]
    for cells in rows:
        columns = [wrapped(cell, width) for cell, width in zip(cells, _WIDTHS, strict=True)]
        height = max(map(len, columns))
        if parts[-1] and len(parts[-1]) + height > _MAX_LINES:
            parts.append([])
        for place in range(height):
            texts = ["".join(column[place : place + 1]) for column in columns]
            indent = r"\enspace " if place else ""
            parts[-1].append(indent + " & ".join(map(escaped, texts)) + r" \\")
    lines = []
    for number, part in enumerate(parts):
        caption = f"{title} Continued." if number else f"{title} {legend}".strip()
        lines += [r"\begin{table*}", r"\centering\scriptsize\setlength{\tabcolsep}{3pt}"]
        lines += [rf"\caption{{{escaped(caption)}}}", r"\begin{tabular}{@{}llrrl@{}}", r"\toprule"]
        lines += [
            " & ".join(headers) + r" \\",
            r"\midrule",
            *part,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        for note in notes if part is parts[-1] else ():
            short = note if len(note) <= _MAX_NOTE else note[:_MAX_NOTE] + "…"
            lines += [r"\par\smallskip " + r"\\ ".join(map(escaped, wrapped(short, 85)))]
        lines += [r"\end{table*}", ""]
    return "\n".join(lines)
