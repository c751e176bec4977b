"""Which lines of a text are the table, and which are comments, notes and labels in words."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from .brackets import Text, continued

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NO_VALUE = r"-{1,3}|(?i:nan|na|null|none)"
TRUTH = r"(?i:true|false)"
_VALUE = re.compile(rf"{NUMBER}|{NO_VALUE}|{TRUTH}|[0-9]+(?:\+[0-9]+)+")
_FIELD = re.compile(r'[^\s,;|&"\[\]{}()]+')
_BETWEEN_CELLS = re.compile(r"[,;|&\t]")
_COMMENT = re.compile(r"#|%|//|```")
# These would pass for comments.
_CELL_ERROR = re.compile(
    r'#(N/A|DIV/0!|REF!|VALUE!|NAME\?|NUM!|NULL!)|(?<=[,;\t"])#{2,}(?=[,;\t"]|$)'
)
_RULE = re.compile(r"[\s|:+]*[-=_]{3}[-=_\s|:+]*")
_LATEX = re.compile(r"\\hline|\\\\\s*(\\hline)?\s*$|\\(begin|end)(\{[^{}]*\})+")
_AFTER_LABEL = r'"?(?: *:[ \t]*[,;|&]?| *[,;|&\t]| )'
_NUMBERED_LABEL = re.compile(
    rf'[\s,;|"]*+(?:(?P<stem>[^\W\d]+ ?)|(?=[0-9]+ *:))(?P<name>[0-9]{{1,9}}){_AFTER_LABEL}'
)
_NAMED_LABEL = re.compile(
    rf'[\s,;|"]*+(?P<stem>)(?P<name>[^\W\d]\w*+(?: [^\W\d]\w*+)*+){_AFTER_LABEL}'
)
_SHOWN = 40  # Characters of a note that a message quotes.


class Body(NamedTuple):
    lines: list[Text]
    named_columns: int  # How many a heading above them numbers, or 0.
    warnings: list[str]
    skipped: list[str]


def fields(text: str) -> list[str]:
    return _FIELD.findall(continued(text) or text)


def counts_up(values: Sequence[int]) -> bool:
    """Whether they are 0, 1, 2, ... or 1, 2, 3, ..."""
    rising = all(after == before + 1 for before, after in itertools.pairwise(values))
    return len(values) > 0 and values[0] in (0, 1) and rising


def _numbered_columns(text: str) -> int:
    """How many columns a heading such as `row,0,1,2` or `v1 v2 v3` numbers."""
    numbers = [int(digits[:9]) for digits in re.findall("[0-9]+", text.replace("Unnamed: 0", ""))]
    return len(numbers) if len(numbers) > 2 and counts_up(numbers) else 0


def _is_note(text: str, neighbour: str) -> bool:
    """Whether a line at the edge of the data is words. A row with a typo in it must not pass."""
    own, row = fields(text), fields(neighbour)
    values = [field for field in own if _VALUE.fullmatch(field)]
    if len(values) == len(own):
        return False
    if _numbered_columns(text) and re.match(r"\W*[^\W\d]", text):
        return True
    cells = [cell.strip(' "') for cell in _BETWEEN_CELLS.split(text)]
    odd = [cell for cell in cells if cell and not _VALUE.fullmatch(cell)]
    in_columns = len(cells) == len(_BETWEEN_CELLS.split(neighbour))
    if in_columns and len(odd) == 1 and sum(map(bool, cells)) > 2:
        return False
    fills_a_row = len(values) >= max(len(row) - 1, 2)
    if fills_a_row and (len(row) > 3 or set(values) <= {"-1", "0", "1"}):
        return False
    if len(own) == len(row) > 2 and 2 * sum(field[0] in "-0123456789" for field in own) > len(own):
        return False
    if 2 * len(values) < len(own):
        return not re.fullmatch(r"(?=.{3})[01]*+.[01]*+", " ".join(own))
    words = (field for field in own if not _VALUE.fullmatch(field))
    return len(own) != len(row) and any(re.search(r"[^\W\d_]{2}|[:=]", word) for word in words)


def _is_data(text: str) -> bool:
    return all(_VALUE.fullmatch(field) for field in fields(text))


def _without_row_labels(lines: list[Text]) -> list[Text] | None:
    """The lines, if each row begins with a label such as `r1`, `check 1` or `1:`."""
    bare = list(itertools.islice((text for _, text in lines if fields(text) and _is_data(text)), 2))
    if len(bare) > 1 or (bare and not _numbered_columns(bare[0])):
        return None
    for pattern in (_NUMBERED_LABEL, _NAMED_LABEL):
        rests = {
            i: (match["stem"], match["name"], rest)
            for i, (_, text) in enumerate(lines)
            if (match := pattern.match(text))
            and not _numbered_columns(text[match.end() :] if i == 0 else "")
            if fields(rest := text[match.end() :]) and _is_data(rest) and not _is_data(text)
        }
        if len(rests) < 2 or any(text in bare for _, text in lines[min(rests) :]):
            continue
        stems, names, rows = zip(*rests.values(), strict=True)
        if pattern is _NUMBERED_LABEL:
            are_labels = len(set(stems)) == 1 and counts_up([int(name) for name in names])
        else:
            are_labels = len(set(names)) == len(names) and min(len(fields(r)) for r in rows) > 2
        if are_labels:
            return [
                (number, "|" * text.startswith("|") + rests[i][2] if i in rests else text)
                for i, (number, text) in enumerate(lines)
                if text not in bare
            ]
    return None


def body_of(text: str) -> Body:
    """Comments and rules go wherever they are. Notes may stand only above and below."""
    lines, comments = [], 0
    for number, raw in enumerate(text.split("\n"), 1):
        if (
            "#" in raw
            and (error := _CELL_ERROR.search(raw))
            and raw.lstrip()[:2] not in ("# ", "##")
        ):
            raise ValueError(
                f"line {number}: {error[0][:9]} is a spreadsheet's error, not a number"
            )
        line, *comment = _COMMENT.split(raw, maxsplit=1)
        comments += len(comment)
        line = _LATEX.sub("", line) if "\\" in line else line
        if re.search(r'[^\s,;|&"]', line) and not _RULE.fullmatch(line):
            lines.append((number, line))
    skipped = [f"{comments} comment{'s' * (comments > 1)}"] * bool(comments)
    if unlabelled := _without_row_labels(lines):
        lines, skipped = unlabelled, [*skipped, "a label on each row"]
    filled = [line for line in lines if _FIELD.search(continued(line[1]) or line[1])]
    start, end = 0, len(filled)
    while start < end and _is_note(
        filled[start][1], filled[start + 1][1] if start + 1 < end else ""
    ):
        start += 1
    if start == end:
        raise ValueError("it holds no line of numbers" if filled else "it holds no data")
    while end - 1 > start and _is_note(filled[end - 1][1], filled[end - 2][1]):
        end -= 1
    above, below = filled[:start], filled[end:]
    named_columns = _numbered_columns(above[-1][1]) if above else 0
    warnings = []
    for number, note in above + below:
        skipped.append(f"line {number}, {' '.join(note.split())[:_SHOWN]!r}")
        is_heading = named_columns and number == above[-1][0]
        if not is_heading and any(re.fullmatch(r"[-+0-9.]*[0-9]", f) for f in fields(note)):
            warnings.append(f"{skipped[-1]}, was skipped as a note")
    first, last = above[-1][0] if above else 0, below[0][0] if below else lines[-1][0] + 1
    return Body(
        [line for line in lines if first < line[0] < last], named_columns, warnings, skipped
    )
