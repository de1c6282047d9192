"""Running the readable update on the arrays of another library."""

import contextlib
import importlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from autoray import do, to_numpy

from mpsepi.errors import InputError, show
from mpsepi.machine import Floats, Ints
from mpsepi.state.mps.kernels.split import DISCARDED, LOG_SCALE, SATURATED
from mpsepi.state.mps.truncation import Truncation, apply_gate, split_pair


@contextlib.contextmanager
def _double_precision(backend: str) -> Iterator[None]:
    """JAX rounds to 32 bits unless told otherwise. The user's own setting returns on exit."""
    if backend != "jax":
        yield
        return
    config = importlib.import_module("jax").config
    before = config.jax_enable_x64
    config.update("jax_enable_x64", True)
    try:
        yield
    finally:
        config.update("jax_enable_x64", before)


def check_backend(backend: Any) -> None:
    remedy = 'Name an installed array library, such as "numpy" or "jax", or leave it out for the compiled sweep.'
    try:
        with _double_precision(backend):
            sample = to_numpy(do("linalg.norm", do("asarray", np.ones(2), like=str(backend))))
    except (ImportError, AttributeError, TypeError, ValueError) as problem:
        raise InputError(f"The backend {show(backend)} cannot be used ({problem}). {remedy}") from None
    if sample.dtype != np.float64:
        raise InputError(f"The backend {show(backend)} does not compute with 64-bit numbers. {remedy}")


def array_sweep(
    backend: str,
    tensors: list[Floats],
    circuit: Ints,
    gates: Floats,
    limit: Truncation,
    cutoff: float,
    margin: float,
    tally: Floats,
    dropped: Floats,
) -> list[Floats] | None:
    """What the compiled sweeps do. The new tensors, or None once a probability leaves [−margin, 1 + margin]."""
    d, relaxed = tensors[0].shape[1], replace(limit, cutoff=cutoff)
    with _double_precision(backend):
        arrays = [do("asarray", tensor, like=backend) for tensor in tensors]
        table = do("asarray", gates.reshape(-1, d, d, d, d), like=backend)
        for site, gate, swap, rightward in circuit.tolist():
            pair = apply_gate(arrays[site], arrays[site + 1], table[gate], swap)
            if not np.isfinite(float(abs(pair).sum())):
                return None
            if limit.metric is not None:
                corner = to_numpy(pair[0, :, :, 0])
                if not (total := float(corner[0, 0])) > 0:
                    return None
                pair, corner = pair / total, corner / total
                tally[LOG_SCALE] += np.log(total)
                if any(min(*mean, 1 - mean.sum()) < -margin for mean in (corner[1:, 0], corner[0, 1:])):
                    return None
            arrays[site], arrays[site + 1], split = split_pair(pair, relaxed, bool(rightward))
            tally[[DISCARDED, SATURATED, LOG_SCALE]] += split.discarded, split.saturated, split.log_scale
            if limit.metric is not None and ((faint := split.discarded <= limit.cutoff**2) or gate):
                dropped[site] += np.sqrt(split.discarded if faint else min(split.discarded, split.pair_residual))
        return [to_numpy(array) for array in arrays]
