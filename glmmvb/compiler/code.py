"""The LLVM function that is being written, as text."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class BasicBlock:
    """Instructions that run in a row, and the jump that ends them."""

    def __init__(self, name: str) -> None:
        self.name, self.ending = name, "unreachable"
        self.lines: list[str] = []

    def __str__(self) -> str:
        return "\n  ".join([f"{self.name}:", *self.lines, self.ending])


class Code:
    """`block` takes the next instruction. It is None at a place that cannot be reached."""

    def __init__(self) -> None:
        self.blocks: list[BasicBlock] = []
        self.declarations: dict[str, str] = {}
        self.block: BasicBlock | None = self.new_block()
        self.allocations: list[str] = []
        """Where the addresses of its workspace are held."""
        self.failures: list[BasicBlock] = []
        """Where it finds that there is no room for that."""
        self._names = 0

    def new_block(self) -> BasicBlock:
        self.blocks.append(BasicBlock(f"b{len(self.blocks)}"))
        return self.blocks[-1]

    def new_name(self) -> str:
        self._names += 1
        return f"%v{self._names}"

    def write(self, instruction: str) -> None:
        assert self.block is not None
        self.block.lines.append(instruction)

    def end(self, instruction: str) -> BasicBlock:
        """Close the present block, and return it."""
        block, self.block = self.block, None
        assert block is not None
        block.ending = instruction
        return block

    def module(self, header: str) -> str:
        """With the function defined under that `header`."""
        body = "\n".join(map(str, self.blocks))
        return "\n".join([*self.declarations.values(), f"define {header} nounwind {{", body, "}"])


_CODE: ContextVar[Code] = ContextVar("code")
current = _CODE.get


@contextmanager
def writing() -> Iterator[Code]:
    token = _CODE.set(code := Code())
    try:
        yield code
    finally:
        _CODE.reset(token)
