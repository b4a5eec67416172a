"""The options for reading data, and `inspect`. Without a config, nothing here waits for JAX."""

import argparse
import sys
from collections.abc import Mapping
from typing import Any

_SEVERAL = {
    "missing": ("VALUE", "a value that means missing"),
    "keep": ("VALUE", "a value that looks like a sentinel but is a reading"),
    "good_flags": ("FLAG", "a quality flag of the readings to use"),
    "time": ("COLUMN", "the column of times, one part of them, or none"),
}
_SINGLE = {
    "id": ("COLUMN", "the column that tells records apart, such as subjects, or none"),
    "repeats": ("HOW", "keep every row that repeats a time, or merge those that are copies"),
    "variable": ("NAME", "the variable or column that holds the readings"),
    "sheet": ("NAME", "a workbook's sheet, or a file in a zip archive"),
    "encoding": ("NAME", "of a text file, such as cp1251"),
    "delimiter": ("CHARACTER", "between cells"),
    "calendar": ("NAME", "of dates in text: noleap, 360_day or all_leap"),
    "decimal": ("MARK", ". or ,"),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each keyword of `read`."""
    group = parser.add_argument_group("reading the data (most files need none of these)")
    for name, (metavar, text) in _SEVERAL.items():
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, action="append", metavar=metavar, help=f"{text}; repeatable")
    for name, (metavar, text) in _SINGLE.items():
        group.add_argument(f"--{name}", metavar=metavar, help=text)
    group.add_argument("--header", type=int, metavar="LINE", help="its number, or 0 for none")
    group.add_argument(
        "--day-first", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February"
    )


def source_of(arguments: argparse.Namespace, settings: Mapping[str, Any]) -> Any:
    """The data, with a config's `data` settings and then the flags."""
    from prsmoother_jax.records import read

    source = read(arguments.data, **settings)
    flags = {k: v for k in source.options._fields if (v := getattr(arguments, k)) is not None}
    flags["missing"] = (*source.options.missing, *flags.get("missing", ()))
    flags |= {name: False for name in ("time", "id") if flags.get(name) in ("none", ["none"])}
    return read(source, **flags)


def inspect(arguments: argparse.Namespace) -> None:
    """Print how a file is understood."""
    model, settings = None, {}
    if arguments.config:
        from prsmoother_jax.cli.config import load_config

        config = load_config(arguments.config, arguments.overrides)
        model, settings = config.model(), config.values.data
    text = source_of(arguments, settings).describe(model)
    encoding = sys.stdout.encoding or "utf-8"  # A Windows console cannot show every name.
    print(text.encode(encoding, "replace").decode(encoding))
