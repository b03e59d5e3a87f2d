"""The memory budget."""


def resolve_memory(memory: int | str | None) -> int:
    return int(float(memory or 8e9))


def format_bytes(count: float) -> str:
    return f"{count / 1e6:.3g}MB"
