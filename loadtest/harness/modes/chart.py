"""Draws the saved comparison as one SVG."""

from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

from .. import results
from ..errors import expect
from .traffic import KINDS

NAMES = {"headgate": "headgate", "nginx": "nginx", "haproxy": "HAProxy"}
CASES = {"forwarded": "Forwarded", "refused": "Refused"}
WIDTH, MARGIN, BARS_LEFT, BARS_WIDTH = 720, 24, 140, 410
TOP, HEADING, ROW, BAR = 62, 34, 28, 20

# The chart has a background of its own, since a page's theme may differ from the system's.
# It uses no CSS variables, which viewers other than browsers draw as black.
STYLE = """
  text { font-size: 13px; font-family: system-ui, sans-serif; fill: #1f2328; }
  .title { font-size: 17px; font-weight: 600; }
  .heading { font-weight: 600; }
  .faint { font-size: 12px; fill: #59636e; }
  .paper { fill: #ffffff; stroke: #d0d7de; }
  .ours { fill: #0b62d6; }
  .theirs { fill: #6e7781; }
  .kernel { opacity: 0.5; }
  @media (prefers-color-scheme: dark) {
    text { fill: #f0f6fc; }
    .faint, .theirs { fill: #9198a1; }
    .paper { fill: #0d1117; stroke: #3d444d; }
    .ours { fill: #58a6ff; }
  }
"""


def chart(source: Path, output: Path) -> None:
    saved = results.read(source)
    expect(
        saved.keys() >= CASES.keys(),
        f"{source} lacks results to draw; run `loadtest/run compare --save` first",
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    output.write_text(draw(saved))


def draw(saved: dict[str, Any]) -> str:
    title = "Proxy CPU per request, in microseconds"
    kinds = {case: kind.title for case, kind in KINDS.items() if case in saved}
    parts = [
        _text(MARGIN, 34, title, "title"),
        _text(
            MARGIN,
            54,
            "Shorter is better. Solid is user time, the rest kernel. Scales differ by traffic.",
            "faint",
        ),
    ]
    y = TOP
    for case, heading in (CASES | kinds).items():
        same_scale = CASES if case in CASES else [case]
        longest = max(row["cpu_us"] for one in same_scale for row in saved[one]["rows"].values())
        parts.append(_text(MARGIN, y + HEADING - 8, heading, "heading"))
        y += HEADING
        for name in (name for name in NAMES if name in saved[case]["rows"]):
            parts.extend(_bar(saved[case], name, y, BARS_WIDTH / longest))
            y += ROW
    parts.append(_text(MARGIN, y + 24, _footnote(saved["forwarded"]), "faint"))
    height = y + 42
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" role="img" width="{WIDTH}"'
            f' height="{height}" viewBox="0 0 {WIDTH} {height}">',
            f"<title>{title}</title>",
            f"<style>{STYLE}</style>",
            f'<rect class="paper" x=".5" y=".5" width="{WIDTH - 1}" height="{height - 1}" rx="8"/>',
            *parts,
            "</svg>\n",
        ]
    )


def _bar(case: dict[str, Any], name: str, y: int, scale: float) -> Iterator[str]:
    row, baseline = case["rows"][name], y + BAR - 5
    ours = name == "headgate"
    colour = "ours" if ours else "theirs"
    label = NAMES[name] if ours else f"{NAMES[name]} {case['versions'][name].rpartition('.')[0]}"
    yield _text(MARGIN, baseline, label)
    for style, micros in ((f"{colour} kernel", row["cpu_us"]), (colour, row["user_us"])):
        size = f'width="{micros * scale:.1f}" height="{BAR}"'
        yield f'<rect class="{style}" x="{BARS_LEFT}" y="{y}" {size}/>'
    end = round(BARS_LEFT + row["cpu_us"] * scale) + 8
    yield _text(end, baseline, f"{row['cpu_us']:.1f}", "heading" if ours else "")
    if "ratio" in row and name != "nginx":
        yield _text(end + 44, baseline, f"{row['ratio']:.2f} of nginx", "faint")


def _footnote(case: dict[str, Any]) -> str:
    return (
        f"1,000 keys, three limits, six headers. Median of {case['rounds']} rounds of "
        f"{case['seconds']} s on one core of {case['machine']['cpu']}."
    )


def _text(x: int, y: int, text: str, style: str = "") -> str:
    styled = f' class="{style}"' if style else ""
    return f'<text x="{x}" y="{y}"{styled}>{escape(text)}</text>'
