"""Write the manual's reference from the docstrings and the commands' help.

Run ``python -m scripts.reference``. Each page keeps its opening, down to the heading in `PAGES`.
"""

import dataclasses
import functools
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import typer
import typer.main

from napari_mspix.cli import app

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
#: Each public module, and what the examples call it.
MODULES = {
    "napari_mspix": "nm",
    "napari_mspix.analysis": "analysis",
    "napari_mspix.plugin": "plugin",
    "napari_mspix.formats.openmsi.analyses": "analyses",
    "napari_mspix.formats.massvision": "massvision",
    "napari_mspix.formats.dense": "dense",
}
#: Flags that several commands share are listed once, under these headings.
SHARED_FLAGS = {
    "Flags for opening images": lambda flag, opening: flag in opening,
    "Flags for reading mass lists": lambda flag, opening: flag.startswith("--list-"),
}
_WIDTH = 88
_VALUES = {"path": "PATH", "Path": "PATH", "int": "N", "float": "NUMBER", "str": "TEXT"}


def python_reference() -> Iterator[str]:
    """Yield the paragraphs that describe every public name."""
    modules = {name: importlib.import_module(name) for name in MODULES}
    names = {name: sorted(module.__all__, key=str.casefold) for name, module in modules.items()}
    yield "\n".join(
        f"- {_link(module, module)}: "
        + ", ".join(_link(name, f"{short}.{name}") for name in names[module])
        for module, short in MODULES.items()
    )
    for module, short in MODULES.items():
        parent, _, last = module.rpartition(".")
        statement = f"from {parent} import {last}" if parent else f"import {module} as {short}"
        yield from (f"## {module}", f"Import it with `{statement}`.")
        for name in names[module]:
            yield from _entry(f"{short}.{name}", getattr(modules[module], name))


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"### {name}"
    if not callable(value):
        yield f"The constant `{_literal(value)}`."
        return
    if inspect.isfunction(value) or _is_made_by_hand(value):
        yield _signature(name, value)
    yield from _docstring(value)
    if inspect.isclass(value) and not issubclass(value, BaseException):
        yield from _members(name, value)


def _is_made_by_hand(value: Any) -> bool:
    """Return whether a class is plain data, and not a result that needs private parts."""
    return dataclasses.is_dataclass(value) and not any(
        name.startswith("_") and parameter.default is parameter.empty
        for name, parameter in inspect.signature(value).parameters.items()
    )


def _members(name: str, owner: type) -> Iterator[str]:
    public = {member: getattr(owner, member) for member in dir(owner) if member[0] != "_"}
    properties = [
        _item(member, inspect.getdoc(value) or "")
        for member, value in public.items()
        if isinstance(value, property | functools.cached_property)
    ]
    if properties:
        yield from ("**Properties**", "\n".join(properties))
    for member, value in public.items():
        if inspect.isroutine(value) and not isinstance(value, functools.cached_property):
            title = f"{name}.{member}"
            yield from (f"#### {title}", _signature(title.partition(".")[2], value))
            yield from _docstring(value)


def _signature(name: str, value: Any) -> str:
    """Return a call with its defaults. Annotations print differently in each version of Python."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    made = {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    parts = []
    for key, parameter in inspect.signature(value).parameters.items():
        if key == "self" or key.startswith("_"):
            continue
        if parameter.kind is parameter.KEYWORD_ONLY and not any(p[0] == "*" for p in parts):
            parts.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        default = made.get(key, parameter.default)
        parts.append(stars + key + ("" if default is parameter.empty else f"={_literal(default)}"))
    call = f"{name}({', '.join(parts)})"
    if len(call) > _WIDTH:
        indent = {"initial_indent": "    ", "subsequent_indent": "    "}
        call = f"{name}(\n{textwrap.fill(', '.join(parts), _WIDTH, **indent)}\n)"
    return f"```text\n{call}\n```"


def _literal(value: object) -> str:
    return repr(value).replace("'", '"')


def _docstring(value: Any) -> Iterator[str]:
    """Yield a NumPy-style docstring as paragraphs of Markdown."""
    summary, *sections = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.M)
    yield from map(_prose, filter(None, summary.strip().split("\n\n")))
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{re.sub(r' *# doctest:.*', '', body.strip())}\n```"
        else:
            items = (item.partition("\n") for item in re.split(r"\n+(?=\S)", body.strip()))
            yield from (f"**{title}**", "\n".join(_item(names, text) for names, _, text in items))


def _item(names: str, text: str) -> str:
    listed = ", ".join(f"`{name}`" for name in names.split(", "))
    return f"- {listed}: {_prose(text)}" if text else f"- {listed}"


def _prose(text: str) -> str:
    """Return text as one line of Markdown, in which only code spans are markup."""
    parts = " ".join(text.replace("``", "`").split()).split("`")
    parts[::2] = (re.sub(r"([<\[\]]|\*\*)", _escaped, part) for part in parts[::2])
    return "`".join(parts)


def _escaped(match: re.Match[str]) -> str:
    return "".join(f"\\{character}" for character in match[0])


def _link(text: str, heading: str) -> str:
    anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
    return f"[{text}](#{anchor})"


def command_reference() -> Iterator[str]:
    """Yield the paragraphs that describe every command and flag."""
    commands = typer.main.get_command(app).commands
    opening = {p.opts[0] for p in commands["index"].params if p.param_type_name == "option"}
    shared: dict[str, dict[tuple[str, str], None]] = {heading: {} for heading in SHARED_FLAGS}
    summaries = ((_link(name, name), _prose(command.help)) for name, command in commands.items())
    yield _table(("Command", "What it does"), summaries)
    for name, command in commands.items():
        rows, links = [], {}
        for parameter in command.params:
            row, flag = _flag(parameter, typer.Context(command)), parameter.opts[0]
            if heading := next((h for h, has in SHARED_FLAGS.items() if has(flag, opening)), None):
                shared[heading][row] = links[_link(heading.lower(), heading)] = None
            else:
                rows.append(row)
        arguments = (_argument(p) for p in command.params if p.param_type_name == "argument")
        yield f"### {name}"
        yield f"```text\n{' '.join(['napari-mspix', name, *arguments, '[FLAGS]'])}\n```"
        yield from (_prose(command.help), _table(("Argument or flag", "Meaning"), rows))
        if links:
            yield f"It also takes the {' and the '.join(links)}."
    for heading, listed in shared.items():
        yield from (f"## {heading}", _table(("Flag", "Meaning"), listed))


def _argument(parameter: Any) -> str:
    name = parameter.name.upper() + "..." * (parameter.nargs == -1)
    return name if parameter.required else f"[{name}]"


def _flag(parameter: Any, context: typer.Context) -> tuple[str, str]:
    """Return how a flag or an argument is written, and what it means."""
    kind = "".join(re.findall(r"<(?:list\[)?([\w|-]+)", parameter.get_help_record(context)[0]))
    notes = [_prose(parameter.help or "")]
    if "|" in kind:
        notes.append(f"One of {', '.join(f'`{choice}`' for choice in kind.split('|'))}.")
    if parameter.min is not None:
        upper = " or more" if parameter.max is None else f" to {parameter.max}"
        notes.append(f"{'From ' * (parameter.max is not None)}{parameter.min}{upper}.")
    if parameter.default is not None and parameter.default is not False:
        notes.append(f"The default is `{parameter.default}`.")
    if parameter.param_type_name == "argument":
        written = _argument(parameter).strip("[]")
    else:
        value = "" if parameter.is_flag else parameter.metavar or _VALUES.get(kind, "CHOICE")
        written = f"{', '.join(sorted(parameter.opts, key=len))} {value}".strip()
        notes += ["Required."] * parameter.required
    return f"`{written}`", " ".join(filter(None, notes))


def _table(headings: tuple[str, str], rows: Iterable[tuple[str, str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join([f"| {' | '.join(headings)} |", "|---|---|", *lines])


#: Each page, the heading below which it is generated, and what from.
PAGES = {
    "python.md": ("## All names", python_reference),
    "command-line.md": ("## Commands", command_reference),
}


def page_text(name: str) -> str:
    """Return a page as it should be."""
    heading, paragraphs = PAGES[name]
    opening = (FOLDER / name).read_text("utf-8").partition(f"\n{heading}\n")[0]
    return "\n\n".join([opening.rstrip(), heading, *paragraphs()]) + "\n"


def main() -> None:
    for name in PAGES:
        (FOLDER / name).write_text(page_text(name), "utf-8", newline="\n")


if __name__ == "__main__":
    main()
