"""The `torchsr` command. Nothing here imports torch until there is work to do."""

from torchsr.cli.entry import main

__all__ = ["main"]
