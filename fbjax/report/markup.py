"""Pieces of HTML. Every function here escapes the text that it is given."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

from matplotlib.figure import Figure

_STYLE = """
:root { color-scheme: light; }
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 76rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.2; }
h2 { font-size: 1.25rem; margin: 2rem 0 .5rem; border-bottom: 1px solid #ccc; }
h3 { font-size: 1.05rem; margin: 1.2rem 0 .3rem; }
p, li { max-width: 52rem; }
.verdict { border-left: .5rem solid #0072b2; background: #e8f2f8; padding: .6rem 1rem; }
.verdict.bad { border-color: #d55e00; background: #fcefe5; }
.verdict h2 { margin: 0; border: 0; }
.verdict ul { margin: .4rem 0; padding-left: 1.2rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #e4e4e4; }
th { font-weight: 600; min-width: 7.5rem; }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)); gap: 1rem;
  margin: 1rem 0; }
.grid th { min-width: 0; }
.grid td:not(:last-child) { white-space: nowrap; }
details { margin: .6rem 0; overflow-x: auto; overflow-wrap: normal; }
summary { cursor: pointer; }
figure { margin: 0; max-width: 44rem; break-inside: avoid; }
img { width: 100%; height: auto; }
figcaption, footer { font-size: .875rem; color: #555; }
footer { margin-top: 2rem; }
"""


def text(tag: str, content: str) -> str:
    return f"<{tag}>{escape(content)}</{tag}>"


def table(rows: Mapping[str, str]) -> str:
    cells = (f"<tr>{text('th', label)}{text('td', value.replace('+-', '±'))}</tr>" for label, value in rows.items())
    return f"<table>{''.join(cells)}</table>"


def grid(columns: Mapping[str, Sequence[str]]) -> str:
    """A table with these columns, under their headings."""
    head = "".join(text("th", heading) for heading in columns)
    rows = ("".join(text("td", cell) for cell in row) for row in zip(*columns.values(), strict=True))
    return f'<table class="grid"><tr>{"</tr><tr>".join([head, *rows])}</tr></table>'


def folded(summary: str, piece: str) -> str:
    """A ``piece`` that another function made, hidden until its summary is clicked."""
    return f"<details>{text('summary', summary)}{piece}</details>"


def banner(good: bool, heading: str, points: Iterable[str]) -> str:
    items = "".join(text("li", point) for point in points)
    return f'<section class="verdict {"good" if good else "bad"}">{text("h2", heading)}<ul>{items}</ul></section>'


def picture(
    caption: str, draw: Callable[..., Any], *arguments: Any, width: float = 4.4, height: float = 3.2, **options: Any
) -> str:
    """``draw(*arguments, ax=ax, **options)`` as an embedded image, with a caption in place of its title."""
    figure = Figure(figsize=(width, height))
    ax = draw(*arguments, ax=figure.add_subplot(), **options)
    ax.set_title("")
    # Fixed margins, because a layout engine draws everything twice.
    if not ax.get_frame_on():  # a sky map
        figure.subplots_adjust(0.08, 0.3, 0.99, 0.99)
    else:
        left, right = (0.14, 0.82) if ax.images else (0.19, 0.9 if len(figure.axes) > 1 else 0.95)
        figure.subplots_adjust(left, 0.55 / height, right, 1 - 0.2 / height)
    return embedded(caption, figure)


def embedded(caption: str, figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=170, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'
    return f"<figure>{image}{text('figcaption', caption)}</figure>"


def gallery(pictures: Iterable[str]) -> str:
    content = "".join(pictures)
    return content and f'<div class="figures">{content}</div>'


def document(title: str, parts: Iterable[str]) -> str:
    """A whole page, from pieces that the other functions made."""
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f'<link rel="icon" href="data:,">{text("title", title)}<style>{_STYLE}</style>'
    body = "\n".join([text("h1", title), *parts])
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'
