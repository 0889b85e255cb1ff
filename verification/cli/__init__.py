"""The command `oog`. It parses, calls the library, and shows. Heavy imports wait until needed."""

from collections.abc import Callable
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from verification.cli import (
    allocate,
    attack,
    calibrate,
    compare,
    dataset,
    gain,
    harden,
    place,
    reach,
    regression,
    reproduce,
    risk,
    scenarios,
    simulate,
    verify,
)
from verification.cli.streams import session
from verification.cli.terminal import reporting, say

#: The commands, under the question that they answer.
QUESTIONS: dict[str, tuple[Callable[..., None], ...]] = {
    "Where do I start?": (scenarios.cases, scenarios.init, verify.verify),
    "How exposed is the loop?": (reach.reach, gain.gain, risk.risk),
    "What should change?": (
        allocate.allocate,
        place.place,
        harden.harden,
        compare.compare,
        calibrate.calibrate,
    ),
    "What does an attack look like?": (attack.attack, simulate.simulate, dataset.dataset),
    "Are other people's numbers right?": (regression.regress, reproduce.reproduce),
}


class _ByQuestion(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for question, functions in QUESTIONS.items():
            names = [function.__name__ for function in functions]
            formatter.write_paragraph()
            formatter.write_text(question)
            with formatter.indentation():
                formatter.write_dl([(n.ljust(width), self.commands[n].help or "") for n in names])


app = typer.Typer(
    cls=_ByQuestion,
    help="Predict the harm of stealthy attacks on a control loop, and check it by simulation.",
    epilog="Exit status: 0 done, 1 a check failed, 2 bad input, 3 numerical failure, "
    "4 a fault in oog itself.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in chain(*QUESTIONS.values()):
    app.command()(reporting(command))


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(version("oog-testbed"))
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
