"""Works out how an edge list is laid out, from a sample of its rows.

``FirstRow`` says whether the first row is an arc, a header or a line of counts. ``Grid`` says which
columns hold the tails, the heads and the weights. Nothing in such a file marks either, so the rest
of it has to tell. Where it does not, the file is refused, with the flag that settles the doubt.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from itertools import islice
from typing import NamedTuple, NoReturn

from bidcast.formats.graphs import column_names as named
from bidcast.formats.graphs.import_choices import ImportChoices
from bidcast.formats.graphs.lines import Dialect, as_number, as_vertex, cell_at, counts_up, is_whole
from bidcast.formats.graphs.missing import MISSING, is_gap
from bidcast.formats.tables import Row
from bidcast.model.errors import InputError, quote

_R_COLUMNS = (["V1", "V2"], ["X1", "X2"], ["Var1", "Var2"], ["X0", "X1"])
_COUNTS = "the numbers of vertices and arcs"
_NUMBERED = "the column numbers that pandas writes"
_ROWS_TO_STAND_OUT = 8  # from here on, it is odd that only the first arc touches no other
ARROWS = {"->": False, "-->": False, "=>": False, "→": False, "--": True, "<->": True, "↔": True}

_BOTH_WAYS = {"undirected", "mutual", "both", "bidirectional", "bidirected", "two-way", "<>", "<=>"}
_ONE_WAY = {"", "directed", "forward", "one-way", *ARROWS}
_MANY_ROWS = 8  # from here on, two columns do not share most of their names by chance


class Role(Enum):
    """What the first row of an edge list is."""

    ARC = 1
    LONE_ARC = 2  # taken for an arc, though it might be a header; worth a note
    HEADER = 3
    COUNTS = 4


class FirstRow:
    """Judges the first row of an edge list, by a sample of those below it and at need by all."""

    def __init__(self, row: Row, body: list[Row], rest: Callable[[], Iterator[Row]]) -> None:
        self._row, self._rest = row, rest
        self._body = [other.cells for other in body if other.cells != row.cells]
        self._ends = [as_vertex(cell) for cell in row.cells[:2]]
        pairs = ([as_vertex(cell) for cell in cells[:2]] for cells in self._body)
        self._pairs = [pair for pair in pairs if len(pair) == 2]
        self._vertices = {name for pair in self._pairs for name in pair} - MISSING - {""}

    def role(self) -> Role:
        cells = self._row.cells
        if not self._body and named.plain(cell_at(cells, 1)) == "weight":
            return Role.HEADER
        if not self._vertices or not MISSING.isdisjoint(cells[:2]):
            return Role.ARC
        if cells in (["0", "1"], ["0", "1", "2"]):
            return self._numbered_columns()
        if cells[1:] in (["0", "1"], ["0", "1", "2"]) and self._names_the_index():
            return Role.HEADER
        if all(map(is_whole, cells)) and len(cells) <= 3:
            return self._counts()
        if any(as_number(cell) is not None for cell in cells[:3]):
            return Role.ARC
        return self._words()

    def _names_the_index(self) -> bool:
        """Whether the first cell is a word such as ``index``, above numbers."""
        name = named.plain(self._row.cells[0])
        known = named.ROW_NUMBER.fullmatch(name) or named.PERHAPS_ROW_NUMBER.fullmatch(name)
        recurs = self._ends[0] in self._vertices
        return bool(known) and name != "1" and not recurs and self._above_numbers(0)

    def _numbered_columns(self) -> Role:
        """pandas calls unnamed columns 0, 1 and 2."""
        if len(self._body) > 1 and self._above_row_numbers():
            return Role.HEADER
        written = {cell for cells in self._body for cell in cells[:2]}
        if not any(map(is_whole, written)) and all(map(is_whole, self._vertices)):
            return Role.HEADER  # above 3.0 and its like
        weights = [cells[2] for cells in self._body if len(cells) > 2]
        odd_weight = len(self._row.cells) == 3 and len(weights) > 2
        if odd_weight and all("." in weight for weight in weights):
            self._doubt(_NUMBERED)
        if self._recurs():
            return Role.ARC
        if not counts_up(sorted(self._vertices, key=lambda name: (len(name), name)), (2,)):
            self._doubt(_NUMBERED)
        return Role.LONE_ARC

    def _counts(self) -> Role:
        """``n m``, ``m n`` or ``n n m``, for n vertices and m arcs."""
        numbers = list(map(int, self._row.cells))
        if not all(map(is_whole, self._vertices)):
            return self._counts_above_names(numbers)
        if len(numbers) == 3 and numbers[0] != numbers[1] and len(self._body[0]) == 3:
            return Role.ARC
        is_matrix_size = len(numbers) > 2 and numbers[0] == numbers[1]  # rows, columns, entries
        vertices, arcs = numbers[0], numbers[2 if is_matrix_size else 1]
        span = max(map(int, self._vertices)) + ("0" in self._vertices)
        if span > max(vertices, arcs):
            return self._counts_above_ids(vertices, arcs)
        rows = self._count_rows()
        if span <= vertices and rows == arcs:
            if all(len(cells) > len(numbers) for cells in self._body):
                return Role.COUNTS
            if rows == 1:
                return Role.ARC
            if numbers[0] == numbers[1] or arcs > vertices or not self._recurs():
                return Role.COUNTS
            self._doubt(_COUNTS)
        swapped = (span, rows) == (arcs, vertices) and vertices > arcs
        halved = span == vertices and rows == 2 * arcs
        miscounted = span == vertices and arcs > vertices + 1 and abs(rows - arcs) < arcs / 2
        nearly_counts = swapped or halved or miscounted
        if rows > 2 and nearly_counts and not self._recurs(all):
            self._doubt(_COUNTS)
        return Role.ARC

    def _counts_above_ids(self, vertices: int, arcs: int) -> Role:
        """The vertices are numbers, but not those from 1 to n."""
        if len(self._vertices) > vertices or self._recurs() or self._count_rows() != arcs:
            return Role.ARC
        if len(str(arcs)) < min(map(len, self._vertices)):
            self._doubt(_COUNTS)
        return Role.LONE_ARC

    def _counts_above_names(self, numbers: list[int]) -> Role:
        if any(map(is_whole, self._vertices)) or self._recurs():
            return Role.ARC
        fits = len(self._vertices) <= numbers[0] and self._count_rows() == numbers[1]
        return Role.COUNTS if fits else Role.LONE_ARC

    def _words(self) -> Role:
        cells = self._row.cells
        third = cell_at(cells, 2)
        if not is_gap(third) and third not in self._vertices and self._above_numbers(2):
            return Role.HEADER
        if self._recurs():
            return Role.ARC
        if self._above_numbers(0) and self._above_numbers(1):
            return Role.HEADER
        names = list(map(named.plain, cells))
        if any(len(name) > 1 and named.names_a_value(name) for name in names):
            return Role.HEADER
        if len(cells) > 2 and any(map(named.DIRECTION.fullmatch, names)):
            return Role.HEADER
        if self._above_row_numbers():
            return Role.HEADER
        stems = {_stem(name) for name in self._vertices}
        if any(end != _stem(end) and _stem(end) in stems for end in self._ends):
            return Role.ARC  # n1 and n2, above n3
        if self._ends in _R_COLUMNS:
            return Role.HEADER
        if named.sound_like_columns(self._ends) or self._stands_out():
            self._doubt("a header, since its names occur nowhere else")
        return Role.LONE_ARC

    def _stands_out(self) -> bool:
        """Whether the two names are spelt unlike all others, or make the only arc that is alone."""
        if {_shape(name) for name in self._vertices}.isdisjoint(map(_shape, self._ends)):
            return True
        if self._above_numbers(0) or self._above_numbers(1):
            return all(len(end) > 1 for end in self._ends)
        degrees = Counter(name for pair in self._pairs for name in pair)
        if any(degrees[tail] == degrees[head] == 1 for tail, head in self._pairs):
            return False
        wordy = all(len(end) > 1 and end == _stem(end) for end in self._ends)
        longer = max(map(len, self._ends)) > max(map(len, self._vertices))
        return wordy and (longer or len(self._pairs) >= _ROWS_TO_STAND_OUT)

    def _above_row_numbers(self) -> bool:
        """Whether every other row has one more cell, and begins with its own number."""
        longer = all(len(cells) == len(self._row.cells) + 1 for cells in self._body)
        return longer and counts_up([cells[0] for cells in self._body])

    def _above_numbers(self, place: int) -> bool:
        cells = [row[place] for row in self._body if len(row) > place and not is_gap(row[place])]
        return bool(cells) and all(as_number(cell) is not None for cell in cells)

    def _recurs(self, how: Callable[[Iterator[bool]], bool] = any) -> bool:
        """Whether any, or all, of the row's two names are vertices elsewhere in the file."""
        found = self._vertices.intersection(self._ends)
        for _, cells in islice(self._rest(), len(self._body), None):
            if how(end in found for end in self._ends):
                break
            if cells != self._row.cells:
                found.update(end for end in map(as_vertex, cells[:2]) if end in self._ends)
        return how(end in found for end in self._ends)

    def _count_rows(self) -> int:
        return sum(len(cells) > 1 for _, cells in self._rest())

    def _doubt(self, what: str) -> NoReturn:
        raise InputError(
            f"line {self._row.line}: {quote(' '.join(self._row.cells))} could be an arc or {what}; "
            "give --header to skip it, or --no-header"
        )


def _stem(name: str) -> str:
    return re.sub(r"[0-9]+", "", name)


def _shape(name: str) -> tuple[bool, ...]:
    return len(name) > 1, name != _stem(name), name.isupper(), name[:1].isupper(), "_" in name


# The columns.


class Layout(NamedTuple):
    """The places of an edge list's columns, counted from 0."""

    tail: int
    head: int
    value: int | None
    direction: int | None = None  # a column that says which edges are undirected
    marks: tuple[int, ...] = ()  # columns that say whether the row's arc exists


class Grid:
    """A sample of the rows of data, and the names of their columns, if they have any."""

    def __init__(self, header: Sequence[str], rows: list[Row], dialect: Dialect) -> None:
        self.rows, self._quoted, self._first_quoted = (
            rows,
            dialect.quotes_text,
            dialect.quotes_first,
        )
        self.notes: list[str] = []
        self.titles = list(header)
        self.names = [named.plain(title) for title in header]
        self.width = max([len(header), *(len(row.cells) for row in rows)])

    def column(self, place: int | None) -> list[str]:
        return [cell_at(row.cells, place) for row in self.rows]

    def is_numeric(self, place: int) -> bool:
        cells = [cell.removesuffix("%") for cell in self.column(place) if not is_gap(cell)]
        return bool(cells) and all(as_number(cell.strip()) is not None for cell in cells)

    def name(self, place: int | None) -> str:
        return cell_at(self.names, place)

    def layout(self, choices: ImportChoices, attributes: Sequence[str] = ()) -> Layout:
        """``attributes`` name further columns, which follow those of the file."""
        by_number = choices.columns and re.fullmatch(r"[\d\s,]+", choices.columns)
        columns = self.width - len(attributes)
        if self.names and not by_number and self._lacks_corner(columns):
            self.titles.insert(0, "")
            self.names.insert(0, "")
        if attributes:
            self.titles = (self.titles + [""] * columns)[:columns] + list(attributes)
        ends = self._chosen_ends(choices.columns) if choices.columns else self._ends(columns)
        self.names = [named.plain(title) for title in self.titles]
        if ends == (0, 2) and set(self.column(1)) <= ARROWS.keys():
            return Layout(0, 2, None, 1)
        others = [place for place in range(self.width) if place not in ends]
        telling = filter(self._tells_direction, others)
        direction = max(telling, key=self._has_both_ways, default=None)
        chosen = choices.weight is not None
        marks = tuple(n for n in others if named.marks_presence(self.name(n), weight_chosen=chosen))
        if choices.weight is None:
            return Layout(*ends, self._value(others, max(ends) + 1, columns), direction, marks)
        if (value := self._place(choices.weight)) in ends:
            raise InputError(f"the column {quote(choices.weight)} holds vertices, not weights")
        return Layout(*ends, value, direction, marks)

    def words_for_undirected(self, layout: Layout) -> set[str]:
        """What the column of directions calls an undirected edge. Unknown words get a note."""
        place = layout.direction
        said, name = set(map(str.lower, self.column(place))), self.name(place).removeprefix("is")
        both, one = _BOTH_WAYS | set(filter(ARROWS.get, ARROWS)), _ONE_WAY
        if name in ("directed", "undirected"):
            both, one = both | (named.NO if name == "directed" else named.YES), named.YES | named.NO
        elif said <= {"u", "d", ""}:
            both, one = both | {"u"}, {"d"}
        if (unknown := said - both - one - _ONE_WAY) and place != layout.value:
            title = cell_at(self.titles, place) or str((place or 0) + 1)
            self.notes.append(f"ignored {quote(min(unknown))} in the column {quote(title)}")
        return both

    def unused(self, layout: Layout) -> list[str]:
        """The titles, or else the numbers, of the columns that say something and are not read."""
        used = {*layout[:4], *layout.marks}
        spare = (n for n in range(self.width) if n not in used and any(self.column(n)))
        return [
            cell_at(self.titles, place) or str(place + 1)
            for place in spare
            if place > layout.tail or not named.ROW_NUMBER.fullmatch(self.name(place))
        ]

    def _lacks_corner(self, columns: int) -> bool:
        """R and pandas may write no cell above their row names."""
        firsts, named_columns = self.column(0), len(self.names)
        if columns != named_columns + 1 or not self.names[0] or not self.rows:
            return False
        if named_columns == 2 and len(self.names[1]) > 1 and named.names_a_value(self.names[1]):
            return True  # target,weight: the sources were the index
        if len(set(firsts)) < len(firsts):
            return False
        if self._quoted or not self.is_numeric(named_columns):
            return True
        if not all(map(is_whole, firsts)):
            return False
        counted = counts_up(sorted(firsts, key=int))
        if named_columns > 2 or self._has_fractions(2):
            return counted and named_columns > 2
        here, shifted = self._likeness(0, 1), self._likeness(1, 2)
        if counted and shifted <= here and not shifted < here == 1:
            self._doubt("the rows are longer than the header, and may begin with row names")
        return shifted > here

    def _ends(self, columns: int) -> tuple[int, int]:
        if not self.names:
            return self._ends_without_header(columns)
        if ends := named.named_ends(self.names):
            return ends
        free = list(filter(self._may_hold_vertices, range(min(columns, len(self.names)))))
        for aside in (self._numbers_rows, self._is_aside):
            kept = [place for place in free if not aside(place)]
            free = kept if len(kept) > 1 else free
        if len(free) < 2 or (not self.name(free[0]) and counts_up(self.column(free[0]))):
            found = ", ".join(map(quote, self.titles[:12]))
            self._doubt(f"the header ({found}) does not name two columns of vertices")
        tail, head = named.place_of(named.TAIL, self.names), named.place_of(named.HEAD, self.names)
        if {tail, head} - {None, *free[:2]}:
            self._doubt("the header names only one end of the arcs")
        return (free[1], free[0]) if free[1] == tail or free[0] == head else (free[0], free[1])

    def _ends_without_header(self, columns: int) -> tuple[int, int]:
        if columns == 3 and set(self.column(1)) <= ARROWS.keys():
            return 0, 2
        if columns > 2 and len(self.rows) > 1 and not self._has_fractions(2):
            self._check_for_row_names()
        return 0, 1

    def _check_for_row_names(self) -> None:
        firsts, starts = self.column(0), (0, 1) if self._quoted else (0,)
        if self._first_quoted and self._is_key(0):
            self._doubt("only the first column is in quotes, as are the row names that R writes")
        numbers = sorted(firsts, key=lambda cell: (len(cell), cell))
        if not (counts_up(numbers, starts) and self._second_pair_is_likelier()):
            return
        # Shuffled, they could as well be vertices with one arc each, unless those arcs are void.
        void = any(cell_at(c, 1) == c[0] or cell_at(c, 2) == "0" for _, c in self.rows)
        alike = len(firsts) >= _MANY_ROWS and self._likeness(1, 2) > 0.5
        if firsts == numbers or void or alike or not self.is_numeric(2):
            self._doubt("the first column only counts the rows, so it may be their names")
        self.notes.append("the first column is read as vertices; for row names give --columns 2,3")

    def _is_key(self, place: int) -> bool:
        return len(set(self.column(place))) == len(self.rows)

    def _may_hold_vertices(self, place: int) -> bool:
        name = self.name(place)
        if not name and not any(self.column(place)):  # the margin of a sheet or a Markdown table
            return False
        if name and "undirected" in map(str.lower, self.column(place)):
            return False
        return not named.names_a_value(name) or (place < 2 and name in ("p", "w", "value"))

    def _numbers_rows(self, place: int) -> bool:
        if named.ROW_NUMBER.fullmatch(self.name(place)):
            return True
        perhaps = named.PERHAPS_ROW_NUMBER.fullmatch(self.name(place))
        if not (perhaps and all(map(named.ROW_NUMBER.fullmatch, self.names[:place]))):
            return False
        pair = self.names[place + 1 : place + 3]
        if named.END_PAIR.fullmatch(",".join(pair)) and not self._has_fractions(place + 2):
            return True
        if not self._is_key(place):
            return False
        likelier = self._second_pair_is_likelier(place)
        if likelier and counts_up(self.column(place)):
            return True
        before_weight = named.names_a_value(self.name(place + 3))
        if (likelier or before_weight) and named.sound_like_columns(pair):
            self._doubt(f"the column {quote(self.titles[place])} may hold row names or vertices")
        return False

    def _is_aside(self, place: int) -> bool:
        name = self.name(place)
        return name != "id" and bool(named.ASIDE.fullmatch(name) or named.DIRECTION.fullmatch(name))

    def _second_pair_is_likelier(self, first: int = 0) -> bool:
        """Whether the two columns after ``first`` look more like the ends of arcs."""
        if not self.rows:
            return False
        here, shifted = self._likeness(first, first + 1), self._likeness(first + 1, first + 2)
        return not self._has_fractions(first + 2) and shifted > here

    def _likeness(self, one: int, other: int) -> float:
        """Tails and heads draw on the same names, but seldom in the same row."""
        tails, heads = (list(map(as_vertex, self.column(place))) for place in (one, other))
        apart = sum(tail != head for tail, head in zip(tails, heads, strict=True)) / len(tails)
        return apart * len({*tails} & {*heads}) / len({*tails, *heads})

    def _has_fractions(self, place: int) -> bool:
        return any((as_number(cell) or 0) % 1 for cell in self.column(place))

    def _tells_direction(self, place: int) -> bool:
        if "undirected" in map(str.lower, self.column(place)):
            return True
        return bool(named.DIRECTION.fullmatch(self.name(place)))

    def _has_both_ways(self, place: int) -> bool:
        said = map(str.lower, self.column(place))
        return "directed" in self.name(place) or not _BOTH_WAYS.isdisjoint(said)

    def _value(self, others: list[int], after: int, columns: int) -> int | None:
        names = [self.name(place) for place in others]
        for pattern in (named.CHANCE, named.WEIGHT, named.LOSS):
            if (found := named.place_of(pattern, names)) is not None:
                return others[found]
        for place in filter(self._has_fractions, others):
            if any(p.fullmatch(self.name(place)) for p in (named.LIKE_LOSS, named.LIKE_CHANCE)):
                return place
        if not any(self.names[:columns]):
            unsaid = after in others and not self._tells_direction(after)
            return after if unsaid or after >= self.width else None
        if after >= min(columns, len(self.names)) or named.ASIDE.fullmatch(self.name(after)):
            return None
        if "direct" in self.name(after) and self._tells_direction(after):
            return None
        sole = after == columns - 1 or not named.named_ends(self.names)
        return after if sole and self.is_numeric(after) else None

    def _chosen_ends(self, columns: str) -> tuple[int, int]:
        tail, head = map(self._place, columns.split(","))
        if tail == head:
            raise InputError("--columns names the same column twice")
        return tail, head

    def _place(self, column: str) -> int:
        """A number counts from 1, even where a header calls the columns 0 and 1."""
        column, names = column.strip(), list(map(named.plain, self.titles))
        if is_whole(column) and 1 <= int(column) <= self.width:
            return int(column) - 1
        if not is_whole(column) and named.plain(column) in filter(None, names):
            return names.index(named.plain(column))
        known = "".join(f"{quote(title)}, " for title in self.titles[:12] if title)
        raise InputError(f"there is no column {quote(column)}; expected {known}1 to {self.width}")

    def _doubt(self, cause: str) -> NoReturn:
        raise InputError(
            f"{cause}; say which columns hold the two ends, as with --columns 1,2 or --columns 2,3"
        )
