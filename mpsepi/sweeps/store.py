"""Finished points in a folder, one file each, named by the fingerprint of its inputs.

Format 1: `<fingerprint>.npz` holds `marginals[time, node, compartment]`, `standard_error` if it was sampled, and
`about`, a JSON text with `format`, `fingerprint`, `mpsepi` and the other fields of an Answer. Nothing is pickled.
Raise FORMAT when that changes, or when the answers of earlier versions must no longer be used.
"""

import io
import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from mpsepi.atomic import atomic_write
from mpsepi.errors import InputError, show
from mpsepi.sweeps.point import Answer
from mpsepi.version import __version__

FORMAT = 1


class Unusable(Exception):
    """A point's file is there, but cannot be trusted. The text says why."""


class Store:
    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputError(f"store is {show(folder)}. Give the path of a folder, or leave it out.")
        self.folder = Path(folder).expanduser().absolute()

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.npz"

    def check_writable(self) -> None:
        """Leaves nothing behind."""
        try:
            nearest = next(path for path in (self.folder, *self.folder.parents) if os.path.lexists(path))
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as cause:
            raise InputError(
                f"Points cannot be stored in {self.folder} ({cause.strerror}). Choose another folder."
            ) from None

    def save(self, key: str, answer: Answer) -> None:
        about = {"format": FORMAT, "fingerprint": key, "mpsepi": __version__}
        about |= {name: getattr(answer, name) for name in ("error", "converged", "seconds", "advice", "seed", "notes")}
        about |= {"stand_in": answer.stand_in} if answer.stand_in else {}
        arrays: dict[str, Any] = {"about": np.array(json.dumps(about).encode()), "marginals": answer.marginals}
        if answer.standard_error is not None:
            arrays["standard_error"] = answer.standard_error
        self.folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.path(key)) as file:
            np.savez(file, **arrays)

    def load(self, key: str, shape: tuple[int, int, int]) -> Answer | None:
        """None if the point is not stored. `shape` is that of its marginals at all times."""
        try:
            return _read(self.path(key).read_bytes(), key, shape)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except Unusable:
            raise
        except Exception as cause:  # Damage shows as any of a dozen kinds, from zipfile, NumPy or json.
            raise Unusable(f"cannot be read ({type(cause).__name__})") from None


def _read(content: bytes, key: str, shape: tuple[int, int, int]) -> Answer:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if archive.testzip() is not None:
            raise Unusable("fails its checksum")
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        about = json.loads(arrays["about"].item())
        if about["format"] != FORMAT:
            raise Unusable(f"has format {show(about['format'])}, and this version of mpsepi reads format {FORMAT}")
        marginals, standard_error = arrays["marginals"], arrays.get("standard_error")
    least = shape[0] if about["converged"] else 1
    fits = marginals.dtype.kind == "f" and marginals.shape[1:] == shape[1:] and least <= len(marginals) <= shape[0]
    if about["fingerprint"] != key or not fits:
        raise Unusable("belongs to other inputs")
    if standard_error is not None and standard_error.shape != marginals.shape:
        raise Unusable("has arrays that do not match")
    return Answer(
        marginals,
        standard_error,
        None if about["error"] is None else float(about["error"]),
        bool(about["converged"]),
        float(about["seconds"]),
        None if about["advice"] is None else str(about["advice"]),
        None if about["seed"] is None else int(about["seed"]),
        tuple((str(kind), str(message)) for kind, message in about["notes"]),
        str(about["stand_in"]) if "stand_in" in about else None,
    )
