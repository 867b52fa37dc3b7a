"""`dask-ol2 convert`: from a user's file to a zarr dataset."""

from contextlib import ExitStack
from typing import Any

import click

from dask_ol2.cli import console, flags, outputs, repeats, summaries
from dask_ol2.cli.placement import Sites, take_placement


@click.command("convert", cls=flags.Command, short_help="Write a file as a zarr dataset.")
@click.argument("paths", metavar="DATA... [STORE]", nargs=-1, required=True)
@click.option("-o", "--output", metavar="STORE", help="Another way to name STORE.")
@flags.force
@flags.storage
@flags.reporting
@flags.cluster
@flags.marks
@flags.reading
def command(
    paths: tuple[str, ...],
    output: str | None,
    force: bool,
    storage_options: dict[str, Any] | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Write DATA as the zarr dataset STORE, in bounded memory, chunked for fitting.

    DATA is CSV or TSV, a workbook, Parquet, LIBSVM, .npy, Matrix Market, AnnData, a 10x folder, a
    GEO series matrix, or a zarr store to rechunk. Either may be a URL. Text becomes indicators.
    PLINK sets and VCF Zarr, of which there may be several, are kept at two bits a call.

    Several text tables, Parquet files or stores give one dataset, with all their rows. With
    --workers or --scheduler, the workers convert Parquet and several text tables.

    \b
    Examples:
      dask-ol2 convert train.csv.gz train.zarr --target y
      dask-ol2 convert genes.tsv genes.zarr --transpose --target-file labels.csv
      dask-ol2 convert cells.zarr.zip s3://bucket/cells.zarr --layer counts --target cell_type
      dask-ol2 convert s3://lake/sales/ -o sales.zarr --target amount --workers 4
    """
    data, store = (paths, output) if output else (paths[:1], paths[-1])
    if not output and len(paths) != 2:
        raise click.UsageError("Name the new dataset once: after one DATA, or with -o.")
    reading, placement = flags.take_read_options(given), take_placement(given)
    inputs = [*data, *reading.inputs]
    outputs.check_present(inputs, storage_options)
    place = outputs.free_store(store, force, inputs, storage_options)
    from dask_ol2.formats.conversion import convert

    with ExitStack() as stack:
        dataset = convert(
            data,
            place.url,
            reading,
            overwrite=force,
            storage_options=storage_options,
            progress=console.progress(),
            workers=(sites := Sites(placement, stack)).for_converting(place.url),
        )
    if placement.is_chosen and not sites.is_open:
        console.note(
            "It was converted in this process. Workers take Parquet and several text tables, but "
            "not from HTTP, with --transpose or with a second file."
        )
    repeats.warn_if_target_is_a_feature(dataset)
    facts = summaries.dataset_facts(dataset) | {"output": str(place)}
    console.report(facts, [*summaries.dataset_rows(facts), ("Wrote", place)], as_json)
