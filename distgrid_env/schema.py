"""Check a user's TOML or JSON against a pydantic model, and say where it is wrong."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from distgrid_env.errors import DistgridError, suggest
from distgrid_env.text import read_text

Model = TypeVar("Model", bound=BaseModel)
_MOST_PROBLEMS = 5


class Section(BaseModel):
    """A table of a file. An unknown key is an error, since it is most often a misspelt one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def read_toml(path: Path, error: type[DistgridError]) -> tuple[dict[str, Any], str]:
    """The file's data and its text."""
    text = read_text(path, error)
    try:
        return tomllib.loads(text), text
    except tomllib.TOMLDecodeError as cause:
        hint = " Write a Windows path in single quotes, or with forward slashes." if "\\" in text else ""
        raise error(f"{path} is not valid TOML: {cause}.{hint}") from cause


def check_version(data: Mapping[str, Any], newest: int, *, source: object, error: type[DistgridError]) -> None:
    version = data.get("format_version")
    if isinstance(version, int | float) and version > newest:
        raise error(
            f"{source} has format version {version}, from a newer distgrid; this one reads up to {newest}. "
            "Upgrade distgrid."
        )


def validate(model: type[Model], data: Any, *, source: object, error: type[DistgridError], text: str = "") -> Model:
    """Build the model, or raise `error` with each problem's key, its line in `text`, and the nearest valid choice."""
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        # An unknown key comes first: it is the likely cause of a missing one.
        problems = sorted(failure.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        messages: dict[str, str] = {}
        for problem in problems:
            keys = _keys_in(data, problem)
            place = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
            message = f"{source}{_line_of(keys, text)}: {place + ': ' if place else ''}{_explain(model, problem)}"
            messages.setdefault(place, message)
        raise error("\n".join(list(messages.values())[:_MOST_PROBLEMS])) from None


def _keys_in(data: Any, problem: Mapping[str, Any]) -> list[str | int]:
    """The problem's location, less pydantic's names for the members of a union."""
    keys = []
    for key in problem["loc"]:
        if (isinstance(data, Mapping) and key in data) or (
            isinstance(data, list) and isinstance(key, int) and key < len(data)
        ):
            keys.append(key)
            data = data[key]
    return keys + list(problem["loc"][-1:]) * (problem["type"] == "missing")


def _line_of(keys: Sequence[str | int], text: str) -> str:
    position, pattern = None, None
    for key in keys:
        if isinstance(key, str):
            pattern = re.compile(rf"(?m)^[^#\n]*?(?<![\w-]){re.escape(key)}[\"']?\s*[=:\].]")
        for _ in range(1 if isinstance(key, str) else key):  # an index counts the repeats of a [[table]]
            found = (
                pattern.search(text, text.find("\n", position) if isinstance(key, int) else position or 0)
                if pattern
                else None
            )
            position = found.start() if found else position
    return "" if position is None else f", line {text.count(chr(10), 0, position) + 1}"


def _explain(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    kind, value = problem["type"], problem["input"]
    if kind == "extra_forbidden":
        for key in problem["loc"][:-1]:
            if key in model.model_fields:
                model = next(_models_in(model.model_fields[key].annotation), model)
        return f"unknown key. {suggest(str(problem['loc'][-1]), model.model_fields)}"
    if kind == "missing":
        return "this key is required."
    if kind == "literal_error" and (choices := re.findall(r"'([^']*)'", problem["ctx"]["expected"])):
        return f"{value!r} is not a choice. {suggest(str(value), choices)}"
    if kind == "value_error":
        return str(problem["ctx"]["error"])
    expected = re.sub(r"a valid dictionary.*", "a table of keys", problem["msg"]).replace("Input should", "it should")
    return f"is {str(value)[:60]!r}, but {expected[0].lower()}{expected[1:]}."


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
