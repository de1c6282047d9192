"""The readers' arguments in messages, where a keyword, a flag and a scenario's key differ by more than spelling."""

from mpsepi.errors import named, worded


def argument(name: str) -> str:
    """One whose value the user is to choose."""
    return worded(f"{name}=", flags=named(name), keys=f"the key {name}")


def switched_on(name: str) -> str:
    return worded(f"{name}=True", flags=named(name), keys=f"{name} = true")


def no_weights() -> str:
    return worded("weight=None", flags="--weight none", keys="weight = false")


def choose_sheet() -> str:
    flags = "--sheet; or for those tables, --nodes-sheet or --observations-sheet"
    return f"Choose one with {worded(argument('sheet'), flags=flags)}."


def about_stays() -> str:
    none = worded("stay=None", flags="--stay none", keys="stay = false")
    return f"Name the columns that say who is present with {argument('stay')}, or give {none} if none do."
