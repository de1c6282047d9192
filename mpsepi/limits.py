"""The limits on input. They lie well above real use, and keep a damaged file from using up the machine."""

import re

from mpsepi.errors import InputError

MOST_BYTES = 2**30  # After decompression.
MOST_SCENARIO_BYTES = 2**24
MOST_LINES = 50_000_000
MOST_CELLS = 200_000_000
MOST_NODES = 10_000_000
MOST_MADE_EDGES = 5_000_000  # From groups or stays, over all snapshots.
MOST_COMPARTMENTS = 1_000
MOST_NESTING = 64
MOST_WRAPPINGS = 4  # Archives and compressions within each other.


def within(count: int, most: int, owner: str, things: str, remedy: str = "Check that it is the right file.") -> None:
    if count > most:
        raise InputError(f"{owner} has {count:,} {things}, and the limit is {most:,}. {remedy}")


def check_compartments(count: int) -> None:
    within(count, MOST_COMPARTMENTS, "The model", "compartments", "Merge some; each stage counts as one.")


def check_depth(depth: int, owner: str) -> None:
    if depth > MOST_NESTING:
        raise InputError(f"{owner} is nested more than {MOST_NESTING} levels deep, which is the limit. Flatten it.")


def check_brackets(bare: str, owner: str) -> None:
    """`bare` is text without its strings and comments, for a parser that recurses at each bracket."""
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth = depth + 1 if bracket[0] in "[{" else max(depth - 1, 0)
        check_depth(depth, owner)
