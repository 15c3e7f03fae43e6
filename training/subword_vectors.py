#!/usr/bin/env python3
"""Writes the word-piece table of a multilingual model as a text file for `promptgate train --vectors`.

Only the table of input embeddings is used: the model is never run. It needs numpy, safetensors and
huggingface_hub.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
REVISION = "e8f8c211226b894fcb81acc59f3b34ba3efd5f42"
DIMENSIONS = 96
# SentencePiece's mark for the start of a word.
WORD_START = "\u2581"


def starts_a_token(piece: str) -> bool:
    """Whether the classifier can meet the piece: at a word's start, or anywhere in a script without spaces."""
    first = piece.removeprefix(WORD_START)[:1]
    is_unspaced = "\u0e00" <= first <= "\u0eff" or "\u3040" <= first <= "\ud7a3"
    return is_unspaced or (piece.startswith(WORD_START) and first.isalpha())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    output: Path = parser.parse_args().output
    tokenizer = Path(hf_hub_download(MODEL, "tokenizer.json", revision=REVISION)).read_text(encoding="utf-8")
    pieces = [piece for piece, _ in json.loads(tokenizer)["model"]["vocab"]]
    kept = [index for index, piece in enumerate(pieces) if starts_a_token(piece)]
    weights = load_file(hf_hub_download(MODEL, "model.safetensors", revision=REVISION))
    table = weights["embeddings.word_embeddings.weight"][kept]

    # The principal components, scaled to unit length.
    table -= table.mean(axis=0)
    table /= np.linalg.norm(table, axis=1, keepdims=True)
    table = table @ np.linalg.eigh(table.T @ table)[1][:, ::-1][:, :DIMENSIONS]
    table /= np.linalg.norm(table, axis=1, keepdims=True)

    with output.open("w", encoding="utf-8") as file:
        print(len(kept), DIMENSIONS, file=file)
        for index, vector in zip(kept, table.tolist(), strict=True):
            print(pieces[index].removeprefix(WORD_START), " ".join(f"{x:.3f}" for x in vector), file=file)


if __name__ == "__main__":
    main()
