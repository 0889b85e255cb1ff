"""The files of one verification."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import testbed
from testbed.files.atomic import make_folder, replacing
from testbed.options import choice
from verification.checks.result import Verification
from verification.checks.verdict import has_no_gain
from verification.plots._style import FORMATS, is_empty, render
from verification.report.page import FIGURES, page

DATA, PAGE = "verification.nc", "report.html"


def write_report(
    result: Verification, folder: str | Path, *, figures: str = "png", source: Sequence[str] = ()
) -> Path:
    """Write ``verification.nc``, the figures and ``report.html``, and return the page's path.

    No earlier file is touched until every new one is ready. ``figures`` is png, svg or pdf.
    ``source`` is the words that name the scenario in the commands that the report advises.
    """
    choice("figures", figures, FORMATS)
    folder = Path(folder)
    make_folder(folder)
    wanted = [name for name, part in FIGURES.items() if part.needs in result.data]
    if has_no_gain(result):
        wanted.remove("gain")
    drawn = {name: FIGURES[name].draw(result) for name in wanted}
    drawn = {name: figure for name, figure in drawn.items() if not is_empty(figure)}
    images = {name: render(figure, "png") for name, figure in drawn.items()}
    contents = {PAGE: page(result, images, source).encode()}
    for name, figure in drawn.items():
        contents[f"{name}.{figures}"] = (
            images[name] if figures == "png" else render(figure, figures)
        )
    stale = _earlier_figures(folder) - set(drawn)
    with ExitStack() as stack:
        for name, content in contents.items():
            stack.enter_context(replacing(folder / name)).write_bytes(content)
        testbed.write_result(result.data, folder / DATA)
    for name in stale:
        (folder / f"{name}.{figures}").unlink(missing_ok=True)
    return folder / PAGE


def _earlier_figures(folder: Path) -> set[str]:
    """The figures of the verification now in the folder, which must not pass for the new one's."""
    try:
        earlier = testbed.read_result(folder / DATA)
    except testbed.InputError:
        return set()
    return {name for name, part in FIGURES.items() if part.needs in earlier}
