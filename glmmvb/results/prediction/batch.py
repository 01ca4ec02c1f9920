"""Predict a file's rows a chunk at a time, so that its size does not matter."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from glmmvb._atomic import replacing
from glmmvb._extras import require
from glmmvb.errors import ArgumentError, DataError
from glmmvb.results.prediction.predict import predict
from glmmvb.results.prediction.quantities import Quantity
from glmmvb.results.state import FitState
from glmmvb.sources.chunks import read_chunks
from glmmvb.sources.csv_output import write_csv
from glmmvb.sources.formats import FORMATS, suffix


def predict_file(state: FitState, source: str, keep: Sequence[str], **options: Any) -> Iterator[pd.DataFrame]:
    """The columns `keep` and then the predictions, for each chunk of `source`."""
    recipe, keep = state.recipe, list(dict.fromkeys(keep))
    _refuse_clashes(["fit", "lower", "upper"], keep)
    sized = options.get("interval") == "prediction" or Quantity(state, options.get("type", "link")).weighted
    needed = recipe.needed_columns(response=sized)
    measured = set(needed).difference(recipe.model.label_columns, _text_columns(state))

    def select(available: list[str]) -> tuple[list[str], list[str]]:
        # `predict` knows which of the model's columns it can do without.
        columns = [*(name for name in needed if name in available), *keep] or available[:1]
        return columns, [name for name in columns if name not in measured]

    done = 0
    # The recipe has the order of the levels, so no column needs its own.
    for chunk in read_chunks(source, select, {*needed, *keep} - measured):
        try:
            predicted = predict(state, chunk, **options)
        except DataError as error:
            where = f"{source}, counting from row {done:,}" if done else source
            raise DataError(f"{where}: {_as_options(str(error))}") from error
        yield pd.concat([chunk[keep], _with_flat_names(predicted, keep)], axis=1)
        done += len(chunk)


def _with_flat_names(predicted: pd.Series | pd.DataFrame, keep: Sequence[str]) -> pd.DataFrame:
    """A file has one header, so the categories' columns are named as in fit_low and upper_low."""
    table = pd.DataFrame(predicted)
    if table.columns.names[-1] is None:
        return table
    pairs = (name if isinstance(name, tuple) else ("fit", name) for name in table.columns)
    names = [f"{figure}_{category}" for figure, category in pairs]
    _refuse_clashes(names, keep)
    return table.set_axis(names, axis=1)


def _refuse_clashes(names: Iterable[str], keep: Sequence[str]) -> None:
    for name in set(names).intersection(keep):
        raise ArgumentError(f"The column {name!r} cannot be kept, as the predictions use its name.")


def _text_columns(state: FitState) -> list[str]:
    """A chunk may hold only those levels of a text factor that look like numbers."""
    factors = (name for name, predictor in state.recipe.predictors.items() if predictor.kind == "factor")
    return [name for name in factors if name not in state.recipe.numeric_columns]


def _as_options(message: str) -> str:
    message = message.replace("allow_new_levels=True", "--allow-new-levels")
    return message.replace('re_form="', '--re-form "')


def write_chunks(chunks: Iterable[pd.DataFrame], target: Path | None) -> None:
    """Write CSV to standard output, or a CSV or Parquet file that appears only once it is whole."""
    if target is None:
        _write_csv(chunks, sys.stdout)
        return
    kind = FORMATS.get(suffix(target), "text")
    if kind not in ("text", "Parquet") or target.suffix.lower() in (".gz", ".tsv", ".tab"):
        raise ArgumentError(f"Cannot write {target}: predictions go to a .csv or .parquet file.")
    with replacing(target) as file:
        if kind == "Parquet":
            _write_parquet(chunks, file)
        else:
            text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
            _write_csv(chunks, text)
            text.detach()


def _write_csv(chunks: Iterable[pd.DataFrame], file: IO[str]) -> None:
    for at, chunk in enumerate(chunks):
        write_csv(chunk, file, header=at == 0)


def _write_parquet(chunks: Iterable[pd.DataFrame], file: IO[bytes]) -> None:
    """The first chunk settles the types. Whatever is not a number there is written as text."""
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    writer, text = None, {}
    try:
        for chunk in chunks:
            if writer is None:
                text = {name: "string" for name, column in chunk.items() if column.dtype.kind not in "biuf"}
            table = arrow.Table.from_pandas(
                chunk.astype(text), preserve_index=False
            ).replace_schema_metadata()
            writer = writer or parquet.ParquetWriter(file, table.schema)
            if any(table[name].type != kind for name, kind in zip(table.column_names, writer.schema.types)):
                table = _cast(table, writer.schema, chunk)
            writer.write_table(table)
    finally:
        if writer is not None:
            writer.close()


def _cast(table: Any, schema: Any, chunk: pd.DataFrame) -> Any:
    """Numbers may change their type if no value changes. Text such as 007 may not become a number."""
    for field in schema:
        try:
            if table[field.name].type != field.type and chunk[field.name].dtype.kind not in "biuf":
                raise ValueError(field.name)
            table[field.name].cast(field.type)
        except ValueError:
            raise DataError(
                f"The kept column {field.name!r} changes its type after row {chunk.index[0]:,}, "
                "which Parquet cannot hold. Write a CSV file."
            ) from None
    return table.cast(schema)
