"""Which errors a user can mend, and how each is put."""


def explain(error: BaseException) -> str | None:
    """One sentence, or None for an error that is a bug."""
    if isinstance(error, ValueError | TypeError | OSError | ImportError | FloatingPointError):
        return str(error)
    # The library's refusal names its own remedy. Python's has no words, and NumPy's is a subclass.
    if type(error) is MemoryError and str(error):
        return str(error)
    # On the CPU, torch has no exception type for it.
    exhausted = any(words in str(error) for words in ("out of memory", "allocate memory", "not enough memory"))
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and exhausted):
        return "out of memory: use a smaller --tile or --scale, fewer --frames or a --crop"
    return None
