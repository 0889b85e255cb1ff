"""The command `oog`. It parses, calls the library, and shows. Heavy imports wait until needed."""

import typer

from verification.cli import analysis, judging, scenarios, traces
from verification.cli.terminal import reporting

app = typer.Typer(
    help="Predict the harm of stealthy attacks on a control loop, and check it by simulation.",
    epilog="Exit status: 0 done, 1 a check failed, 2 bad input, 3 numerical failure.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    judging.verify,
    analysis.gain,
    analysis.risk,
    analysis.allocate,
    traces.attack,
    traces.simulate,
    traces.dataset,
    judging.regress,
    judging.reproduce,
    scenarios.cases,
    scenarios.init,
):
    app.command()(reporting(command))


def main() -> None:
    app(prog_name="oog")
