"""LIBSVM text: a target, then index:value pairs."""

import re
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from dask_ol2.arrays import Block
from dask_ol2.datasets.spool import Shelf
from dask_ol2.errors import quoted
from dask_ol2.formats.tables.matrix import Matrix
from dask_ol2.formats.tables.table import MAX_FEATURES, Column, Format, Input, Table, joined
from dask_ol2.formats.text.lines import Lines, blocks, preview
from dask_ol2.formats.text.numbers import Notation, TargetCells, as_mask

#: The features of a file that counts from 0 are named 0, 1 ..., up to so many. A model then shows
#: how to count a later file in which index 0 never appears.
MAX_NAMED = 10**6

_LINE = re.compile(r"([^\s:,;]+(,\d+)*\s+)?(qid:\d+\s+)?-?\d+:[^\s:,;]+(\s+\d+:[^\s:]*)*(\s+\d*)?")


def recognises(source: Input) -> bool:
    lines = [line.partition("#")[0].strip() for line in preview(source).splitlines()]
    pairs = [line for line in lines if ":" in line]
    targets_alone = all(re.fullmatch(r"[^\s,;]*", line) for line in lines if ":" not in line)
    return bool(pairs and targets_alone and _LINE.fullmatch(pairs[0]))


class _Parser:
    def __init__(self, source: Input) -> None:
        self._source, self._notation = source, Notation(source, decimal=".")
        self._targets = TargetCells(source, self._notation)
        self.lowest, self.highest, self.has_queries = MAX_FEATURES, -1, False
        #: Where the lowest and the highest index are.
        self.lowest_line = self.highest_line = 0

    def parse(self, block: Lines) -> tuple[Block, Column, Any]:
        """The rows with their indices as written, their targets, and their line numbers."""
        source, lines = self._source, block.array()
        if b"#" in block.data:
            lines = pc.replace_substring_regex(lines, "#.*", "")
        if b"qid:" in block.data:
            lines, self.has_queries = pc.replace_substring_regex(lines, r"\sqid:\d+", ""), True
        lines = pc.utf8_trim_whitespace(lines)
        used = np.flatnonzero(as_mask(pc.not_equal(lines, "")))
        rows, numbers = pc.utf8_split_whitespace(lines.take(used)), block.first + used
        tokens, offsets = rows.flatten(), rows.offsets.to_numpy()
        heads = tokens.take(offsets[:-1])
        has_target = ~as_mask(pc.match_substring(heads, ":"))
        target = self._targets.parse(
            pc.if_else(has_target, heads, ""), lambda k: f"line {numbers[k]}"
        )
        is_pair = np.ones(len(tokens), bool)
        is_pair[offsets[:-1][has_target]] = False
        pairs, indptr = tokens.filter(is_pair), offsets - np.append(0, has_target.cumsum())

        def line(pair: Any) -> int:
            return int(numbers[np.searchsorted(indptr, pair, "right") - 1])

        def refuse(pair: Any, cause: str) -> Exception:
            return source.error(f"line {line(pair)}: {quoted(pairs[int(pair)].as_py())} {cause}.")

        valid = as_mask(pc.match_substring_regex(pairs, r"^\d+:[^:]+$"))
        if not valid.all():
            raise refuse(valid.argmin(), "is not index:value. The file is damaged or truncated")
        parts = pc.split_pattern(pairs, ":").flatten()
        indices = pc.cast(parts.take(np.arange(0, len(parts), 2)), pa.float64()).to_numpy()
        values, bad = self._notation.parse(parts.take(np.arange(1, len(parts), 2)))
        if bad.size:
            raise refuse(bad[0], "has a value that is not a number")
        if indices.size:
            low, high = indices.argmin(), indices.argmax()
            if indices[high] > MAX_FEATURES:
                raise refuse(high, f"has an index past the limit of {MAX_FEATURES:,} features")
            if indices[low] < self.lowest:
                self.lowest, self.lowest_line = int(indices[low]), line(low)
            if indices[high] > self.highest:
                self.highest, self.highest_line = int(indices[high]), line(high)
        stored = np.array(values), indices.astype(np.int32), indptr.astype(np.int32)
        X = sp.csr_array(stored, shape=(used.size, MAX_FEATURES + 1))
        X.sort_indices()
        if not X.has_canonical_format:
            twice = np.setdiff1d(np.flatnonzero(np.diff(X.indices) == 0) + 1, indptr)[0]
            raise source.error(f"line {line(twice)} has the index {X.indices[twice]} twice.")
        return X, target, numbers


def _extent(source: Input, seen: _Parser) -> tuple[int, int]:
    """The first index, and the number of features."""
    options = source.options
    expected = len(options.features) if options.features else options.expected_features
    base = options.index_base
    if base == 1 and seen.lowest == 0:
        raise source.error(f"line {seen.lowest_line} has the index 0, against --index-base 1.")
    if base is None:
        model_from_zero = (options.features or ())[:2] in (("0",), ("0", "1"))
        base = int(seen.lowest > 0 and (not model_from_zero or seen.highest == expected))
        if seen.lowest == 0:
            source.note(
                "index 0 appears, so features are counted from 0. For a file of the same data "
                "where it does not, pass --index-base 0."
            )
        elif (width := expected or options.n_features) and seen.highest < width:
            source.note(
                f"the highest index is {max(seen.highest, 0):,} for {width:,} features, which are "
                f"counted from {base}. If that is wrong, pass --index-base {1 - base}."
            )
    found = max(0, seen.highest + 1 - base)
    if options.n_features is not None and found > options.n_features:
        raise source.error(
            f"line {seen.highest_line} has the index {seen.highest}, past --n-features "
            f"{options.n_features}."
        )
    width = options.n_features or expected or found
    if found > width:
        source.note(f"passed over the indices above {width - 1 + base:,}, which the model lacks.")
    return base, width


def read(source: Input) -> Table:
    parser, options, shelf = _Parser(source), source.options, Shelf(source.scratch)
    targets, numbers = [np.empty(0)], [np.empty(0, np.intp)]
    for block in blocks(source):
        X, target, lines = parser.parse(block)
        shelf.add(X)
        targets.append(target)
        numbers.append(lines)
    if parser.has_queries:
        source.note("its qid fields are left out.")
    base, width = _extent(source, parser)
    target, lines = joined(targets), np.concatenate(numbers)

    def bands() -> Iterator[Block]:
        with closing(shelf):
            yield from (X[:, base : base + width] for X in shelf)

    names = [str(k) for k in range(width)] if base == 0 and width <= MAX_NAMED else None
    if options.features and len(options.features) == width:
        if options.features[0] != "0":
            source.note("its features have no names, so they are taken to be in the model's order.")
        names = list(options.features)
    unlabelled = target.dtype != object and np.isnan(target).all()
    target = None if unlabelled else target
    return Matrix((lines.size, width), bands, names, target=target, lines=lines).table(source)


FORMAT = Format("a LIBSVM file", ("encoding", "index_base", "n_features"), recognises, read)
