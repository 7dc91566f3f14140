"""How results print: validity first, then values rounded to their errors."""

import html
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np


def with_error(value: Any, error: Any) -> str:
    """The value to the second digit of its error, such as ``(1.03 +- 0.12)e-45``."""
    value, error = float(value), float(error)
    if not (np.isfinite(value) and np.isfinite(error) and error > 0):
        return f"{value:.4g}"
    exponent = int(np.floor(np.log10(max(abs(value), error))))
    exponent = exponent if not -3 <= exponent <= 4 else 0
    digits = min(max(1 - int(np.floor(np.log10(error))) + exponent, 0), 10)
    text = f"{value / 10.0**exponent:.{digits}f} +- {error / 10.0**exponent:.{digits}f}"
    return f"({text})e{exponent}" if exponent else text


def elements(values: Mapping[str, Any], lead: int = 0) -> dict[str, np.ndarray]:
    """Parameters split into scalars, keeping ``lead`` leading axes."""
    return {
        name + "".join(f"[{i}]" for i in index): np.asarray(value)[(..., *index)]
        for name, value in values.items()
        for index in np.ndindex(np.shape(value)[lead:])
    }


def unseen_row(speed: Any, text: str) -> dict[str, str]:
    return {"unseen part of g": f"{text} of the mass, slower than {np.median(speed):.0f} km/s in the lab"}


def verdict(problems: list[str], notes: list[str], success: str) -> tuple[bool, str]:
    """Validity, and a message of the problems, or of success, followed by the notes."""
    return not problems, " ".join((problems or [success]) + notes)


class Result(eqx.Module):
    """``valid`` says whether the numbers can be used; ``message`` says why not, and what to bear in mind."""

    valid: bool
    message: str

    def rows(self) -> dict[str, str]:
        """The summary's labels and values."""
        return {}

    def _heading(self) -> str:
        return f"{type(self).__name__}: {'valid' if self.valid else 'NOT VALID'}"

    def __repr__(self) -> str:
        rows = self.rows()
        width = max(map(len, rows), default=0)
        return "\n".join([f"{self._heading()}. {self.message}", *(f"  {k:<{width}}  {v}" for k, v in rows.items())])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">{}</td>'.format
        rows = "".join(f"<tr>{cell(html.escape(k))}{cell(html.escape(v))}</tr>" for k, v in self.rows().items())
        colour = "#0072b2" if self.valid else "#d55e00"
        return (
            f'<p><b style="color:{colour}">{self._heading()}.</b> {html.escape(self.message)}</p><table>{rows}</table>'
        )
