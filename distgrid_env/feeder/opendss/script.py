"""Feed a script to the engine line by line, leaving out all that would write, run or load something.

The engine's own parser splits the lines. Where a line could do harm it is rebuilt from the pieces that were
inspected, so the engine runs just what was seen.
"""

import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from distgrid_env.errors import FeederError, suggest
from distgrid_env.feeder.opendss import commands
from distgrid_env.feeder.opendss.folders import find_file, read_script, table_faults
from distgrid_env.feeder.opendss.size import check_conductors, check_node_count, nodes_named
from distgrid_env.feeder.opendss.solving import solvable, solve_snapshot
from distgrid_env.files import find_path

MAX_ITERATIONS = 1000
MAX_NESTING = 50
_DEFINED_TWICE = 266  # the engine's error number

_AT = "\x01"  # stands for '@', which crashes the engine's stand-alone parser
_VARIABLE = re.compile(r"(?<![^\s,|=])@[^\s,|.^]+")  # a whole value, or a term of an expression or an array
_FILE_ARRAY = re.compile(r"""[(\["'{]\s*(file|sng\w*|dbl\w*)\s*=""", re.IGNORECASE)
COPY_PREFIX = "data_copy"
_SOLUTION_LIMITS = ("maxiterations", "miniterations", "maxcontroliter", "numallociterations")

Parameter = tuple[str, str]


class Script:
    """One run of a master file and of the files that it includes."""

    def __init__(
        self, engine: Any, scratch: Path, property_names: Callable[[str], Sequence[str]], *, helped: bool = True
    ) -> None:
        """Unless `helped`, the file's solves run as they are, even where isolated nodes spoil them."""
        self.skipped: dict[str, None] = {}
        self.redefined: dict[str, None] = {}
        self.table_faults: dict[str, None] = {}
        self.late_frequency = False  # whether this is a second run, with the file's frequency set beforehand
        self.lists_bases = False  # whether the bases were calculated from the file's own list of them
        self.based_buses: set[str] = set()  # by SetkVBase
        self.place = ""  # of the line that is running, as the start of a message
        self._engine = engine
        self._solvable = partial(solvable, engine) if helped else nullcontext
        self._listed = False
        self._scratch = scratch
        self._property_names = property_names
        executive = engine.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands)]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions)]
        self._classes = {"circuit", *(name.lower() for name in engine.Classes)}
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._folder = Path()
        self._snapshot_mode = True
        self._copies: list[Path] = []  # the user's file behind each copy
        self._nodes: set[tuple[str, str]] = set()

    def run(self, master: Path) -> None:
        from dss import DSSException

        try:
            self._run_file(master.absolute())
        except DSSException as error:
            raise FeederError(self.place + self._with_own_names(engine_message(error))) from None
        except FeederError as error:
            raise FeederError(f"{self.place}{error}") from None
        self.place = ""

    def _with_own_names(self, message: str) -> str:
        """The engine knows a data file by its copy's name, and an array's by none."""
        names = {f"{COPY_PREFIX}{number}": source.name for number, source in enumerate(self._copies)}
        if self._copies:
            message = message.replace('file: "" Error is:', f"{self._copies[-1].name}. Give numbers alone.")
        return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), message)

    def _run_file(self, path: Path) -> None:
        if path.resolve() in self._open_files:
            raise FeederError(f"{path.name} includes itself. Remove this line.")
        if len(self._open_files) >= MAX_NESTING:
            raise FeederError(f"Files include each other more than {MAX_NESTING} deep.")
        self._open_files.append(path.resolve())
        self._folder = path.parent
        lines = list(_code_lines(read_script(path)))
        self.place = f"{path}: "
        self._nodes |= nodes_named(line for _, line in lines)
        check_node_count(len(self._nodes))
        for number, line in lines:
            self.place = f"{path}, line {number}: "
            self._run_line(line)
        self._open_files.pop()

    def _include(self, command: str, name: str) -> None:
        """Compile moves to the file's folder for good, and Redirect comes back."""
        folder, path = self._folder, find_file(name, self._folder)
        self._run_file(path)
        self._folder = path.parent if command == "compile" else folder

    def _run_line(self, line: str) -> None:
        parameters = self._split(line)
        name, word = next(parameters, ("", ""))
        if name:  # Class.element.property=value, or property=value for the active element
            target, _, name = name.rpartition(".")
            self._edit("edit" if target else "more", target, [(name, word), *parameters])
            return
        if not word:
            return
        command = commands.expand(word, self._commands)
        match command:
            case None:
                raise FeederError(f"'{word}' is not an OpenDSS command. {suggest(word, self._commands)}")
            case "new" | "edit" | "batchedit":
                self._edit(command, next(parameters, ("", ""))[1], parameters, line)
            case "more" | "m" | "~":
                self._edit("more", "", parameters, line)
            case "redirect" | "compile":
                self._include(command, next(parameters, ("", ""))[1])
            case "set" | "solve":
                self._set(list(parameters))
                if command == "solve":
                    self._solve()
            case "var":
                self._variables.update((key.lower(), value) for key, value in parameters)
            case "cd":
                self._change_folder(next(parameters, ("", ""))[1])
            case _ if command in commands.COORDINATE_COMMANDS:
                self._read_coordinates(command, next(parameters, ("", ""))[1])
            case _ if command in commands.PLAIN_COMMANDS:
                self._run_plain(command, list(parameters))
            case _ if command in commands.REFUSED_COMMANDS:
                raise FeederError(f"'{command}' is not supported. Run it in OpenDSS, and load the saved circuit.")
            case _:
                self.skipped[command] = None

    def _split(self, line: str) -> Iterator[Parameter]:
        parser = self._engine.Parser
        parser.CmdString = line.replace("@", _AT)
        blanks = 0
        while blanks < 2:  # one blank may be an empty value, as in name=""
            name, value = parser.NextParam, parser.StrValue
            blanks = 0 if name or value else blanks + 1
            if not blanks:
                yield name.replace(_AT, "@"), self._substitute(value.replace(_AT, "@"))

    def _substitute(self, value: str) -> str:
        return _VARIABLE.sub(lambda found: self._variables.get(found[0].lower(), found[0]), value)

    def _edit(
        self, command: str, target: str, parameters: Iterator[Parameter] | list[Parameter], line: str = ""
    ) -> None:
        if "." not in target:
            active = self._engine.ActiveClass.ActiveClassName if self._engine.NumCircuits else ""
            if not active:
                raise FeederError("There is no circuit yet. Load the master file, which has 'New Circuit.name'.")
            target, line = f"{active}.{target}", line if command == "more" else ""
        kind, _, element = target.partition(".")
        if (kind := kind.lower()) in commands.OLDER_CLASSES:
            kind = commands.OLDER_CLASSES[kind]
            target = f"{kind}.{element}"
        if kind not in self._classes:
            raise FeederError(f"'{kind}' is not a class that the engine knows. {suggest(kind, sorted(self._classes))}")
        if not line or kind not in commands.PLAIN_CLASSES or "@" in line or _FILE_ARRAY.search(line):
            kept = self._safe_properties(kind, target, list(parameters))
            line = f"{command} {'' if command == 'more' else quoted(target)} {_joined(kept)}"
        check_conductors(line)
        if command == "new" and kind != "circuit":
            self._define(target, line)
        else:
            self._engine.Text.Command = line

    def _define(self, target: str, line: str) -> None:
        from dss import DSSException

        try:
            self._engine.Text.Command = line
        except DSSException as error:
            if error.args[0] != _DEFINED_TWICE:
                raise
            # EPRI's OpenDSS warns and edits the first definition, so real files rely on it.
            self.redefined[target.lower()] = None
            self._engine.Text.Command = re.sub(r"\w+", "edit", line, count=1)

    def _safe_properties(self, kind: str, target: str, parameters: list[Parameter]) -> Iterator[Parameter]:
        names = self._property_names("vsource" if kind == "circuit" else kind)
        points = 0
        for name, value in _named(list(self._renamed(kind, parameters)), names, f"a property of {kind}"):
            if name == "npts" and value.isdecimal():
                points = int(value[:12])
            if name in commands.LIBRARY_PROPERTIES:
                if value.lower() not in ("", "none"):
                    raise FeederError(f"{target} has a user-written model ({name}), which is never loaded. Remove it.")
            elif commands.writes_or_traces(kind, name, value):
                self.skipped[f"{kind} {name}"] = None
            elif name in commands.FILE_PROPERTIES:
                yield name, self._copy_table(value, points, binary="csv" not in name)
            elif (kind, name) == ("xycurve", "points"):
                yield from _curve_arrays(value)
            elif _FILE_ARRAY.match(f"({value}"):
                (form, file), *rest = self._split(value)
                yield name, _joined([(form, self._copy_table(file, points, binary=form.lower() != "file")), *rest])
            else:
                yield name, value

    def _renamed(self, kind: str, parameters: list[Parameter]) -> Iterator[Parameter]:
        """With today's names for the properties of older versions, and without those that OpenDSS has dropped."""
        for name, value in parameters:
            today = commands.OLDER_PROPERTIES.get(kind, {}).get(name.lower(), name)
            if today is None:
                self.skipped[f"{kind} {name.lower()}"] = None
            elif name.lower() == "vv_refreactivepower":  # as VARMAX_WATTS, whose priority is now the PV system's own
                yield today, value.partition("_")[0]
            else:
                yield today, value

    def _set(self, parameters: list[Parameter]) -> None:
        for name, value in _named(parameters, self._options, "an option"):
            if name == "mode":
                self._snapshot_mode = "snapshot".startswith(value.lower())
                if not self._snapshot_mode:
                    self.skipped[f"set mode={value.lower()}"] = None
                    continue
            elif name == "datapath":
                self._change_folder(value)
                continue
            elif name not in commands.OPTIONS:
                self.skipped[f"set {name}"] = None
                continue
            if _FILE_ARRAY.match(f"({value}"):
                value = f"file={self._copy(next(self._split(value))[1], binary=False)}"
            self._engine.Text.Command = f"set {_joined([(name, value)])}"
            self._listed |= name == "voltagebases"
            if name in _SOLUTION_LIMITS:
                self._engine.Text.Command = f"get {name}"
                self._engine.Text.Command = f"set {name}={min(int(self._engine.Text.Result), MAX_ITERATIONS)}"

    def _solve(self) -> None:
        """The file's own snapshots run, because taps depend on the path that they took."""
        if self._snapshot_mode:
            with self._solvable():
                solve_snapshot(self._engine)

    def _run_plain(self, command: str, parameters: list[Parameter]) -> None:
        if command == "reconductor" and any(name and "editstring".startswith(name.lower()) for name, _ in parameters):
            raise FeederError("Reconductor with EditString is not supported. Edit the lines themselves.")
        with self._solvable() if command in commands.SOLVING_COMMANDS else nullcontext():
            self._engine.Text.Command = f"{command} {_joined(parameters)}"
        if command == "calcvoltagebases":
            self.lists_bases, self.based_buses = self._listed, set()
        elif command == "setkvbase" and parameters:
            self.based_buses.add(parameters[0][1].lower())
        elif command in ("clear", "clearall"):
            self._listed = False

    def _read_coordinates(self, command: str, name: str) -> None:
        """Coordinates only serve drawings, so a feeder loads without them."""
        from dss import DSSException

        try:
            self._engine.Text.Command = f"{command} {self._copy(name, binary=False)}"
        except (FeederError, DSSException):
            self.skipped[f"{command} {name} (missing or unreadable)"] = None

    def _change_folder(self, name: str) -> None:
        folder = find_path(name, self._folder)
        if folder is not None and folder.is_dir():
            self._folder = folder

    def _copy_table(self, name: str, points: int, *, binary: bool) -> str:
        copy = self._copy(name, binary=binary)
        if not binary:
            self.table_faults.update(dict.fromkeys(table_faults(self._copies[-1], points)))
        return copy

    def _copy(self, name: str, *, binary: bool) -> str:
        """Copy a data file to the engine's folder, under a plain name and in a plain encoding."""
        source = find_file(name, self._folder)
        copy = self._scratch / f"{COPY_PREFIX}{len(self._copies)}"
        self._copies.append(source)
        if binary:
            shutil.copyfile(source, copy)
        else:
            copy.write_text(read_script(source), encoding="utf-8")
        return copy.name


def engine_message(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())[:500]


def _code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, less block comments, which in OpenDSS open at the start of a line and take whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.strip()
        in_comment = in_comment or line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def _named(parameters: list[Parameter], names: Sequence[str], what: str) -> Iterator[Parameter]:
    """Full names for abbreviated and positional parameters. A value with no name sets the next in the list."""
    index = -1
    for word, value in parameters:
        name = commands.expand(word, names) if word else next(iter(names[index + 1 :]), None)
        if name is None:
            raise FeederError(f"'{word or value}' is not {what}. {suggest(word or value, names)}")
        index = names.index(name)
        yield name, value


def _curve_arrays(points: str) -> list[Parameter]:
    """An XYCurve's points as two arrays, because setting `points` crashes the engine."""
    if "=" in points:
        raise FeederError("An XYCurve's points cannot come from a file in this form. Use CSVFile.")
    numbers = points.replace(",", " ").split()
    return [("npts", str(len(numbers) // 2)), ("xarray", " ".join(numbers[::2])), ("yarray", " ".join(numbers[1::2]))]


def _joined(parameters: Iterator[Parameter] | list[Parameter]) -> str:
    return " ".join(f"{name}={quoted(value)}" if name else quoted(value) for name, value in parameters)


def quoted(value: str) -> str:
    """Quotes only where needed, because the engine evaluates a quoted number as an expression."""
    if re.fullmatch(r"[\w.+%-]+", value):
        return value
    for opening, closing in ("()", "[]", '""', "''", "{}"):
        if closing not in value:
            return f"{opening}{value}{closing}"
    raise FeederError(f"The value {value} holds every kind of quote. Rename it.")
