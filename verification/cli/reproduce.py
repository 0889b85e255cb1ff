"""`oog reproduce`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from testbed.files.atomic import make_folder
from testbed.result import figure
from verification.cli import options as o
from verification.cli.options import option
from verification.cli.terminal import emit, progress, table, tell

if TYPE_CHECKING:
    from verification.reproduction.comparison import Comparison
    from verification.reproduction.paper import Reproduction

_FOLDER = o.RESULTS / "reproduction"


def reproduce(
    seed: o.Seed = 0,
    out: Annotated[Path, option("For Figures 2 and 3.", metavar="DIR")] = _FOLDER,
    figures: o.Figures = "png",
    json: o.Json = False,
) -> None:
    """Set published numbers beside ours, and redraw the paper's figures."""
    from verification import plots
    from verification.plots._published import side_by_side
    from verification.reproduction import network, paper

    o.check_folder(out, figures)
    with progress() as report:
        result = paper.reproduce(seed=seed, progress=report)
        payoffs = list(network.payoffs(report))
    files = [out / f"figure{number}.{figures}" for number in (2, 3)]
    if json:
        document = {"comparisons": list(map(asdict, result.comparisons))}
        document["ten_nodes"] = list(map(asdict, payoffs))
        emit({**document, "findings": result.findings, "figures": list(map(str, files))})
    else:
        _show(result, payoffs)
    make_folder(out)
    plots.save(plots.var_curve(result.risk), files[0])
    quantities = {name: result.pairs(name) for name in ("nominal impact", "VaR")}
    plots.save(side_by_side(list(paper.PUBLISHED), quantities), files[1])
    if not json:
        tell(f"Wrote {files[0]} and {files[1]}.")


def _show(result: "Reproduction", payoffs: "list[Comparison]") -> None:
    rows = [
        (
            c.quantity,
            *(x if isinstance(x, str) else f"{x:.2f}" for x in (c.published, c.ours)),
            "{:.2f} to {:.2f}".format(*c.span) if c.span else "",
            c.status,
        )
        for c in result.comparisons
    ]
    table(rows, ("quantity", "published", "ours", "under rounding", "status"))
    table([line] for title, text in result.findings.items() for line in ("", f"{title}.", text))
    agreeing = sum(c.status == "agrees" for c in payoffs)
    summary = f"The case ten-nodes: {agreeing} of {len(payoffs)} published gains agree."
    table([line] for line in ("", summary))
    rows = [
        (c.quantity, figure(float(c.published), 5), figure(float(c.ours), 7), c.status)
        for c in payoffs
    ]
    table(rows, ("nodes", "published", "ours", "status"))
