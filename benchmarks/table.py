"""Markdown tables, printed row by row as they are measured."""


def head(caption: str, *columns: str) -> None:
    print(f"\n{caption}\n" if caption else "")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def figure(value: float) -> str:
    """Three digits, or a whole number."""
    return f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"


def level(value: float) -> str:
    """A level in dB."""
    return f"{value:.2f}".replace("-", "−")
