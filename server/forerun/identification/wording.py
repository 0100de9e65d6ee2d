"""Small pieces of the messages."""

from typing import SupportsInt


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count)} {noun}{'' if int(count) == 1 else 's'}"
