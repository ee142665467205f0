"""Official weights from the Hugging Face hub. A process of its own fetches them, so the tests stay offline."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

FILES = (
    "config.json",
    "generation_config.json",
    "model.safetensors",
    "tokenizer.json",
    "tokenizer_config.json",
)
NO_NETWORK = 69


def download(repo):
    """The model's folder in the hub's cache. Do not write to it."""
    online = {name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"}
    done = subprocess.run([sys.executable, __file__, repo], env=online, capture_output=True, text=True)
    if done.returncode == NO_NETWORK and not os.environ.get("CI"):
        pytest.skip(f"{repo} is not cached, and there is no network")
    if done.returncode:
        pytest.fail(f"{repo} could not be downloaded:\n{done.stderr}", pytrace=False)
    return Path(done.stdout.strip())


def main(repo):
    from huggingface_hub import errors, hf_hub_download, model_info, try_to_load_from_cache

    paths = [try_to_load_from_cache(repo, name) for name in FILES]
    if not all(isinstance(path, str) for path in paths):
        try:
            model_info(repo, timeout=30)  # fails at once without a network, where a download would retry
        except errors.HTTPError as error:
            if isinstance(error, errors.HfHubHTTPError):  # the hub did answer
                raise
            print(error, file=sys.stderr)
            sys.exit(NO_NETWORK)
        paths = [hf_hub_download(repo, name) for name in FILES]
    print(Path(paths[0]).parent)


if __name__ == "__main__":
    main(sys.argv[1])
