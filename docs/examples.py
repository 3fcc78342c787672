"""Running the examples in the pages. As a program, it refreshes their output and figures.

A ``python`` or ``console`` block may be followed by an ``output`` block, and then by an image,
which is the block's last figure. The blocks of a page run in order and share their names.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path

from phfit.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
_LINES = r"(?:(?!```).*\n)*"
_BLOCK = re.compile(
    rf"^```(?P<language>python|console)\n(?P<code>{_LINES})```\n"
    rf"(?:\n```output\n(?P<output>{_LINES})```\n)?(?:\n!\[[^]]*\]\((?P<image>[^)]*)\))?",
    re.M,
)


def blocks(page):
    return list(_BLOCK.finditer(page.read_text("utf-8")))


def run(page):
    """Run each block in the current folder, and yield it with what it printed."""
    names = {}
    for block in blocks(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if block["language"] == "python":
                exec(compile(block["code"], page.name, "exec"), names)
            else:
                for line in block["code"].replace("\\\n", "").splitlines():
                    if main(shlex.split(line)[1:]):
                        raise RuntimeError(f"{line} failed")
        yield block, "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def refresh(page):
    from matplotlib import pyplot

    text, outputs = page.read_text("utf-8"), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in run(page):
            if block["output"] is not None:
                outputs.append((*block.span("output"), printed))
            if block["image"] is not None:
                pyplot.savefig(page.parent / block["image"], dpi=100, metadata={"Software": None})
            pyplot.close("all")
    for start, end, printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
