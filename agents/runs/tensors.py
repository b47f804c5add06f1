"""Tensors on disk: safetensors, with JSON in the header. Reading one runs no code from it."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from agents.runs.folder import check_version, reading
from mmwave_gym.checks import FORMAT_VERSION, InputError
from mmwave_gym.files import replacing
from mmwave_gym.user_code.reading import read_once


def save_tensors(path: Path, tensors: dict[str, Tensor], notes: dict[str, Any]) -> None:
    """Write tensors and the notes on them as one file, so that a kill cannot part the two."""
    tensors = {name: tensor.detach().clone().contiguous() for name, tensor in tensors.items()}
    header = {
        "format_version": FORMAT_VERSION,
        "sha256": _digest(tensors, notes),
        "notes": notes,
    }
    with replacing(path) as file:
        file.write(safetensors.torch.save(tensors, {"mmwave_gym": json.dumps(header)}))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the tensors and the notes that `save_tensors` wrote."""
    if not path.is_file():
        raise InputError(f"{path} is missing.")
    with reading(path, safetensors.SafetensorError):
        # One read, since a run that is still training may replace the file at any moment.
        content = read_once(path)
        tensors = safetensors.torch.load(content)
        table = content[8 : 8 + int.from_bytes(content[:8], "little")]
        header = json.loads(json.loads(table)["__metadata__"]["mmwave_gym"])
    check_version(path, header)
    with reading(path):
        if header["sha256"] != _digest(tensors, header["notes"]):
            raise ValueError("its checksum does not match")
        return tensors, header["notes"]


def _digest(tensors: dict[str, Tensor], notes: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(notes).encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()
