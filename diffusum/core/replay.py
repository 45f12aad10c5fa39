"""Records the calls that one row makes on its way through the pipeline, and makes them again for the next rows.

For one row, making arrays and finding each kernel's types costs several times what the kernels do. So a stage does
nothing that depends on the rows' values itself: it makes its arrays, and hands the work to a `Run`. For a batch that is
`directly`. A `Recording` also keeps each call with its arrays, as a CUDA graph does, so both run the same code.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from diffusum.core.arrays import specialised

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Run(Protocol):
    def __call__(
        self, function: Callable[_Arguments, _Result], /, *arguments: _Arguments.args, **_: _Arguments.kwargs
    ) -> _Result:
        """Call a function that works in place, or that gives a list, an array of one shape, or a tuple of those."""


directly: Run = operator.call


class Recording:
    """A `Run` whose calls can be replayed. Every result is then written over the first, which later calls hold.

    >>> run, x = Recording(), np.array([1.0])
    >>> y = run(np.negative, run(np.square, x))
    >>> x[0] = 3
    >>> run.replay()
    >>> y.tolist()
    [-9.0]
    """

    def __init__(self) -> None:
        self._calls: list[Callable[[], object]] = []

    def __call__(self, function: Callable[..., _Result], /, *arguments: Any, **_: Any) -> _Result:
        result = function(*arguments)
        call = partial(specialised(function, arguments), *arguments)
        in_place = result is None or any(result is argument for argument in arguments)
        self._calls.append(call if in_place else _writing_over(result, call))
        return result

    def replay(self) -> None:
        for call in self._calls:
            call()


def assign(run: Run, array: NDArray[Any], values: ArrayLike) -> None:
    run(operator.setitem, array, ..., values)  # type: ignore[arg-type]


def _writing_over(first: Any, call: Callable[[], Any]) -> Callable[[], None]:
    if isinstance(first, tuple):
        return lambda: _overwrite(first, call())

    def again() -> None:
        first[:] = call()

    return again


def _overwrite(first: Any, result: Any) -> None:
    for old, new in zip(first, result, strict=True):
        if old is new:
            continue
        if isinstance(old, np.ndarray | list):
            old[:] = new
        else:
            _overwrite(old, new)
