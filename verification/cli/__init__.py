"""The command `oog`. It parses, calls the library, and shows. Heavy imports wait until needed."""

from typing import Annotated

import typer

from verification.cli import (
    allocate,
    attack,
    dataset,
    gain,
    harden,
    regression,
    reproduce,
    risk,
    scenarios,
    simulate,
    verify,
)
from verification.cli.streams import session
from verification.cli.terminal import reporting

app = typer.Typer(
    help="Predict the harm of stealthy attacks on a control loop, and check it by simulation.",
    epilog="Exit status: 0 done, 1 a check failed, 2 bad input, 3 numerical failure, "
    "4 a fault in oog itself.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    verify.verify,
    gain.gain,
    risk.risk,
    allocate.allocate,
    harden.harden,
    attack.attack,
    simulate.simulate,
    dataset.dataset,
    regression.regress,
    reproduce.reproduce,
    scenarios.cases,
    scenarios.init,
):
    app.command()(reporting(command))


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("oog-testbed"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    with session():
        app(prog_name="oog")
