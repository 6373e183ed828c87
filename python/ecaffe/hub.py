"""Models on the Hugging Face hub, and the files of a model wherever it is."""

import os
import re
from pathlib import Path

from ecaffe.errors import EcaffeError

HUB_NAMES = {"resnet18": "timm/resnet18.a1_in1k", "resnet50": "timm/resnet50.a1_in1k"}  # for short
PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")  # where transformers says how to prepare images


class HubError(EcaffeError):
    """The model could not be fetched."""


def is_a_name(source: str) -> bool:
    """Return whether it has the form OWNER/MODEL."""
    return bool(re.fullmatch(r"[\w-][\w.-]*/[\w.-]+", source))


def _downloaded(model: str, name: str) -> Path | None:
    import huggingface_hub
    from huggingface_hub import errors

    try:
        return Path(huggingface_hub.hf_hub_download(model, name))
    except errors.GatedRepoError:
        raise HubError(
            f"{model}: it is gated. Ask for access on its page at Hugging Face, and log in with 'hf auth login'."
        ) from None
    except Exception as error:  # the hub's client raises its HTTP library's errors as well as its own
        if isinstance(error, errors.EntryNotFoundError) and not isinstance(error, errors.LocalEntryNotFoundError):
            return None
        raise HubError(
            f"{model}: it is no folder, and its {name} cannot be fetched from Hugging Face ({type(error).__name__}). "
            "Check the name and the connection, or give a folder that holds the model."
        ) from None


def file_of(model: str, *names: str) -> Path | None:
    """Return the first of these files that a folder or a model on the hub has. What is cached needs no connection."""
    if os.path.isdir(model):
        return next((Path(model, name) for name in names if os.path.lexists(Path(model, name))), None)
    import huggingface_hub

    # A path; or a mark, if the hub has said that there is no such file; or None, if it has not been asked.
    cached = {name: huggingface_hub.try_to_load_from_cache(model, name) for name in names}
    if paths := [Path(found) for found in cached.values() if isinstance(found, str)]:
        return paths[0]
    return next(filter(None, (_downloaded(model, name) for name in names if cached[name] is None)), None)
