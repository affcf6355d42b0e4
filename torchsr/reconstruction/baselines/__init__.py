"""The classical reconstruction methods, one to a file."""
