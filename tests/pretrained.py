"""The model of the manual's fine-tuning example. Running this module downloads it."""

from pathlib import Path

NAME = "sentence-transformers/all-MiniLM-L6-v2"
HOME = Path(__file__).parents[1] / ".venv/huggingface"


def is_downloaded():
    return any(HOME.glob("hub/*/snapshots/*/model.safetensors"))


if __name__ == "__main__" and not is_downloaded():
    from huggingface_hub import snapshot_download

    snapshot_download(NAME, allow_patterns=["*.json", "vocab.txt", "model.safetensors"])
