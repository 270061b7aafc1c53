"""Words for a law's mistake that show the user's own line, and no traceback."""

import ast
import inspect
import linecache
import traceback
from functools import partial
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

_LONGEST = 300  # characters of an error's own message


def name_of(law: Any) -> str:
    """The name of a function, or of an instance's class."""
    law = law.func if isinstance(law, partial) else law
    return str(getattr(law, "__name__", type(law).__name__))


def raised(error: BaseException, law: Any) -> str:
    """Words for an ``error`` and its line. ``law`` is the law, or the name of its file."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"raised SyntaxError: {error.msg}{_at(error.filename, error.lineno or 1)}"
    what = ": ".join(filter(None, [type(error).__name__, str(error)[:_LONGEST]]))
    return f"raised {what}{_innermost(traceback.extract_tb(error.__traceback__), law)}"


def busy_at(frame: FrameType | None, law: Any) -> str:
    """Words for the law's line that a thread at this ``frame`` is executing."""
    return _innermost(traceback.extract_stack(frame), law) if frame else ""


def returned_at(law: Any) -> str:
    """Words for the law's ``return`` line if it has only one, and else for its first line."""
    code = _code_of(law)
    if code is None:
        return ""
    tree = ast.parse("".join(linecache.getlines(code.co_filename)))
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    lines = [
        node.lineno
        for function in functions
        if function.lineno == code.co_firstlineno
        for node in ast.walk(function)
        if isinstance(node, ast.Return)
    ]
    return _at(code.co_filename, lines[0] if len(lines) == 1 else code.co_firstlineno)


def _code_of(law: Any) -> CodeType | None:
    law = law.func if isinstance(law, partial) else law
    if not inspect.isroutine(law):
        law = (law if inspect.isclass(law) else type(law)).__call__
    return getattr(inspect.unwrap(law), "__code__", None)


def _innermost(stack: traceback.StackSummary, law: Any) -> str:
    """The deepest line in the law's own file. A library's would tell the user less."""
    code = None if isinstance(law, str) else _code_of(law)
    file = code.co_filename if code else law
    own = [frame for frame in stack if frame.filename == file]
    return _at(own[-1].filename, own[-1].lineno or 1) if own else ""


def _at(file: str, line: int) -> str:
    linecache.checkcache(file)
    text = linecache.getline(file, line).strip()
    return f", at {Path(file).name}, line {line}" + (f": `{text}`" if text else "")
