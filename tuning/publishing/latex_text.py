"""Any text as LaTeX that compiles without a package, and numbers with their exponents raised."""

import re
import unicodedata

# pdfLaTeX stops at a character that its fonts lack, so it gets the code point. Others get the sign.
CHARACTER_MACRO = (
    r"\ifdefined\Umathcode\providecommand{\nnagchar}[2]{#2}"
    r"\else\providecommand{\nnagchar}[2]{{\scriptsize[#1]}}\fi"
)
_GREEK = {
    **{
        unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}"): name
        for name in re.findall(
            r"\w+",
            "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
            "tau upsilon phi chi psi omega",
        )
    },
    **{"Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Ξ": "Xi", "Π": "Pi"},
    **{"Σ": "Sigma", "Φ": "Phi", "Ψ": "Psi", "Ω": "Omega", "ς": "varsigma", "µ": "mu"},
}
_OPERATORS = {"×": "times", "·": "cdot", "±": "pm", "≤": "leq", "≥": "geq", "≈": "approx"}
_OPERATORS |= {"√": "surd", "∞": "infty", "∇": "nabla", "→": "rightarrow", "‖": "|", "†": "dagger"}
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "_&%#{}"},
    # After a line's end, these would be taken for its arguments.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{sign: f"$\\{name}$" for sign, name in (_GREEK | _OPERATORS).items()},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{'"': r"\texttt{\char34}", "`": r"\`{}", "“": "{``}", "”": "{''}", "‘": "{`}", "’": "{'}"},
    **{"−": "$-$", "–": "{--}", "—": "{---}", "…": r"\dots{}", "²": "$^2$", "³": "$^3$"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}"},
    "$": r"$\$$",  # the text font's would be a bitmap in a plain installation
    **{"ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "ο": "$o$"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_NUMBER = re.compile(r"(?<![\w.+-])(-?\d+(?:\.\d+)?)(?:e([-+]\d+))?(?![\w.+-])")


def escaped(text: str) -> str:
    """Return LaTeX that shows the text as it is."""
    written = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"(?<!\{)(?<!\{-)([-',])(?=\1)", r"\1{}", written)  # which TeX would join


def with_numbers(text: str) -> str:
    """Do the same, but write 1.2e-05 as a power of ten, and a minus as one."""
    parts, end = [], 0
    for found in _NUMBER.finditer(text):
        parts += [escaped(text[end : found.start()]), _number(found[1], found[2])]
        end = found.end()
    return "".join([*parts, escaped(text[end:])])


def _number(digits: str, exponent: str | None) -> str:
    if exponent:
        return f"${digits}{{\\times}}10^{{{int(exponent)}}}$"
    return f"${digits}$" if digits.startswith("-") else digits


def _character(sign: str) -> str:
    if sign in _SIGNS:
        return _SIGNS[sign]
    if sign.isascii():
        return sign
    parts = unicodedata.normalize("NFD", sign)
    letter, accent = parts[0], parts[1:]
    if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{letter}}}"
    return f"\\nnagchar{{{ord(sign):04X}}}{{{sign}}}"
