"""Reads diffusum.yaml."""

from itertools import chain
from pathlib import Path

import msgspec

from diffusum.config import checks
from diffusum.config.decoding import Decoder
from diffusum.config.nodes import MOST_BYTES, Mistake, parse
from diffusum.config.sources import Source, names_of
from diffusum.config.watches import Watch
from diffusum.errors import InputError


class Config(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """What to watch, and what is worth a page."""

    sources: list[Source] = []
    watches: list[Watch] = []

    @property
    def sources_by_name(self) -> dict[str, Source]:
        return dict(zip(names_of(self.sources), self.sources, strict=True))


def read_config(path: Path) -> Config:
    """It raises InputError with the line and the cause of a mistake."""
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path} doesn't exist; `diffusum init` writes such a file.") from None
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise InputError(f"{path} is over {MOST_BYTES:,} bytes, which is the limit.")
    try:
        return _config(content)
    except Mistake as mistake:
        raise InputError(f"{path}, line {mistake.line}: {mistake}{'' if str(mistake).endswith('?') else '.'}") from None


def _config(content: bytes) -> Config:
    decoder = Decoder(Config)
    config: Config = decoder.decode(parse(content))
    for path, cause in chain(
        checks.under(("sources",), checks.in_sources(config.sources)),
        checks.under(("watches",), checks.in_watches(config.watches)),
    ):
        while path not in decoder.lines:
            path = path[:-1]
        raise Mistake(decoder.lines[path], cause)
    return config
