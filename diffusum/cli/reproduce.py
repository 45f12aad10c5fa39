"""`diffusum reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from diffusum.cli import output
from diffusum.errors import InputError


def reproduce(
    out: Annotated[Path, Option(metavar="DIR", help="Where the figures and numbers go.")] = Path("reproduction"),
    quick: Annotated[bool, Option("--quick", help="Fewer samples, steps and paths: about a minute.")] = False,
    seed: Annotated[int, Option(min=0, max=2**30)] = 0,
) -> None:
    """Run the paper's experiments, and write its figures and their numbers."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {out} can't be made: {error.strerror}.") from None
    with output.progress() as say:
        from diffusum.training.paper import experiments, figures, pairs

        effort = experiments.QUICK if quick else experiments.FULL
        results = {name: experiments.run_pair(name, effort, seed, say) for name in pairs.NAMES}
        table = figures.write_all(results, out)
    print(f"{table}\nWrote the figures, results.json and results.md to {out}.")
