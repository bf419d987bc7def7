"""Intensities that are NaN or infinite, which count as zero."""

from dataclasses import replace

import numpy as np

from napari_mspix.model.block import Block


def count_nonfinite(block: Block) -> int:
    """Return how many of a block's intensities are not finite."""
    if block.intensities.dtype.kind != "f":
        return 0
    return int(
        sum(len(run) - np.count_nonzero(np.isfinite(run)) for run in block.runs(block.intensities))
    )


def zero_nonfinite(block: Block) -> Block:
    """Return a copy of a block with zeros for the intensities that are not finite."""
    entries = (np.concatenate(block.runs(values)) for values in block.entries)
    copy = Block.from_entries(block.region, block.counts, *entries)
    values = copy.intensities
    return replace(copy, intensities=np.where(np.isfinite(values), values, values.dtype.type(0)))
