"""Find the scores in a script's output: lines of JSON, and the matches of `task.patterns`."""

import json
import re
import time
from collections.abc import Iterator, Mapping

from nnag.errors import listed, shorten, suggest
from nnag.scripts.channel import REPORT_MARK
from tuning.runners.script import printed
from tuning.runners.script.output import ESCAPES
from tuning.runners.script.process import ScriptError
from tuning.runners.script.scores import Scores

# More than this is a flood. The allowance grows, so that a progress bar may be drawn for days.
FLOOD_BYTES, FLOOD_BYTES_A_MINUTE = 64 * 2**20, 2**20
_LEAST_BYTES_A_LINE = 64  # that is searched for scores, or a flood of short ones would take minutes
_MOST_NESTING = 5
_BREAKS = (b"\n", b"\r", REPORT_MARK)
_BREAK = re.compile(b"([%s])" % b"".join(_BREAKS))
_DECODER = json.JSONDecoder(parse_int=float)


class _Lines:
    """Cuts a stream at each new line, carriage return and report."""

    def __init__(self) -> None:
        self._rest = bytearray(b"\n")  # a break, and all that has come since

    def whole_part(self, written: bytes) -> bytes:
        """Return the lines that are complete now, each with the break before it."""
        last = max(map(written.rfind, _BREAKS))
        if last < 0:
            self._rest += written
            return b""
        whole, self._rest = bytes(self._rest) + written[:last], bytearray(written[last:])
        return whole


class ScoreReader:
    """Reads one run of a script into its seed's scores."""

    def __init__(self, scores: Scores, objective: str, patterns: Mapping[str, str]) -> None:
        self._scores = scores
        self._objective = objective
        self._patterns = {name: re.compile(pattern) for name, pattern in patterns.items()}
        # The second is for a nested objective, such as val.loss.
        self._keys = [_key(objective)], [_key(part) for part in objective.split(".")]
        self._last_word = f'{objective.rpartition(".")[2]}"'.encode()
        self._output, self._errors = _Lines(), _Lines()
        self._began = time.monotonic()
        self._earlier_seconds = scores.seconds
        self._bytes = 0
        self._last_was_null = False
        self.objectives = 0  # how often it has been reported
        self.calls_report = False

    def take(self, output: bytes, errors: bytes) -> None:
        """Read more of both streams. A flood, or an objective that is no number, raises."""
        self.limit_flood(len(output) + len(errors))
        lines = self._output.whole_part(output)
        if self._patterns or b"{" in lines or self._last_word in lines:
            for before, line in _each_line(lines):
                self._add(self._json_in(line, before), line)
        lines = self._errors.whole_part(errors)
        if self._patterns or self._last_word in lines:
            for _, line in _each_line(lines):
                self._add([], line)

    def limit_flood(self, written: int) -> None:
        """Count more bytes of output, and raise if they are too many by now."""
        self._bytes += written
        minutes = (time.monotonic() - self._began) / 60
        if self._bytes > FLOOD_BYTES + minutes * FLOOD_BYTES_A_MINUTE:
            raise ScriptError(
                f"The script flooded its output, beyond the limit of {FLOOD_BYTES >> 20} MB and "
                f"{FLOOD_BYTES_A_MINUTE >> 20} MB for each minute. Have it print less."
            )

    def finish(self) -> None:
        """Read the last lines, which may lack their ends."""
        self.take(b"\n", b"\n")
        if self._last_was_null:
            self._scores.warn(
                f"The last `{self._objective}` of a run was null, so the one before it counts. If "
                "that means a divergence, report NaN."
            )

    def why_no_score(self) -> str:
        """Say what the script has reported in place of its objective."""
        names = list(self._scores.curves)
        advice = " ".join(self._scores.warnings)
        if self._objective in self._patterns:
            advice += f" No line matched task.patterns.{self._objective}."
        elif names:
            nearest = suggest(self._objective, names).partition("Choose from")[0]
            advice += f" It reported {listed(names)}. {nearest}Set task.objective to one of them."
        else:
            example = json.dumps({self._objective: 0.31})
            advice += (
                f" Have it print a line of JSON such as {example} on its standard output, or call "
                "nnag.report. To read other text, give a regular expression in task.patterns."
            )
        return f"The script gave no score `{self._objective}`. {advice.strip()}"

    def _add(self, objects: list[dict[str, object]], line: str) -> None:
        self._bytes += max(_LEAST_BYTES_A_LINE - len(line), 0)
        matched = dict(self._matches(line))
        if not objects and self._objective not in matched and self._has_key(line):
            self._scores.warn(
                f"A line had `{self._objective}` as a key of JSON, but gave no score. If it is "
                "one, print valid JSON on one line of the standard output, with no other text "
                "before or after it. Or use task.patterns."
            )
        for each in objects or ([{}] if matched else []):
            numbers = dict(self._numbers(dict(_flattened(each)) | matched))
            seconds = self._earlier_seconds + time.monotonic() - self._began
            self._scores.add(numbers, seconds)
            self.objectives += self._objective in numbers

    def _has_key(self, line: str) -> bool:
        return any(all(key.search(line) for key in keys) for keys in self._keys)

    def _matches(self, line: str) -> Iterator[tuple[str, str]]:
        for name, pattern in self._patterns.items():
            if not (found := printed.search(pattern, line)):
                continue
            if not found.is_missed:
                yield name, found.text
                continue
            remedy = r"Let its group take any number, as (\S+) does."
            if name == self._objective:
                raise ScriptError(
                    f"task.patterns.{name} does not match all of {shorten(found.text)}. {remedy}"
                )
            self._scores.warn(
                f"task.patterns.{name} does not match all of some numbers, which were left out. "
                f"{remedy}"
            )

    def _numbers(self, report: Mapping[str, object]) -> Iterator[tuple[str, float]]:
        for name, value in report.items():
            number = _as_number(value)
            if name == self._objective:
                self._last_was_null = value is None
            if number is not None:
                yield name, number
            elif name in self._patterns or (name == self._objective and value is not None):
                remedy = "Correct task.patterns." if name in self._patterns else "Report one."
                raise ScriptError(
                    f"The script gave {shorten(repr(value))} for `{name}`, which is not a single "
                    f"number. {remedy}"
                )

    def _json_in(self, line: str, before: bytes) -> list[dict[str, object]]:
        """Return the objects that make up a line, or that follow a progress bar on it."""
        start = 0 if line.startswith("{") else line.find('{"')
        objects = _objects(line[start:]) if start >= 0 else []
        if objects and before == REPORT_MARK:
            self.calls_report = True
        # Other text, as in `best so far: {"loss": 0.2}`, may mean that it is no score.
        return objects if start == 0 or before == b"\r" else []


def _key(name: str) -> re.Pattern[str]:
    return re.compile(rf'"{re.escape(name)}"\s*:')


def _each_line(lines: bytes) -> Iterator[tuple[bytes, str]]:
    _, *parts = _BREAK.split(lines)
    for before, line in zip(parts[::2], parts[1::2], strict=True):
        if line:
            yield before, ESCAPES.sub("", line.decode(errors="replace")).strip()


def _objects(text: str) -> list[dict[str, object]]:
    """Read a text that is nothing but JSON objects. Two processes may write theirs on one line."""
    objects, position, text = [], 0, printed.as_json(text)
    while text.startswith("{", position):
        try:
            found, position = _DECODER.raw_decode(text, position)
        except (ValueError, RecursionError):
            return []
        objects.append(found)
    return objects if position == len(text) else []


def _flattened(report: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in report.items():
        if isinstance(value, dict) and prefix.count(".") < _MOST_NESTING:
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _as_number(value: object) -> float | None:
    try:
        return float(value) if isinstance(value, float | str) else None
    except ValueError:
        return None
