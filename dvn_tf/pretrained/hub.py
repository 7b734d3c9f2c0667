"""Downloads a file from Hugging Face, and says why if that fails."""

from pathlib import Path

import huggingface_hub
from huggingface_hub import errors

from dvn_tf.errors import DvnError

# The commits of the weights that short names stand for, so that a result can be repeated. Once
# downloaded, these need no network. Any other repository is checked for a newer commit each time.
REVISIONS = {
    "timm/mobilenetv2_100.ra_in1k": "5afa12513b048c79b9147a5d210e9bdc50035481",
    "timm/mobilenetv3_small_100.lamb_in1k": "76b303ec28c466e9df37f4745dfb7aef20ab87ae",
    "timm/mobilenetv3_large_100.ra_in1k": "96f46a1c52932f27492dff66c72378eb99b443a7",
    "timm/mobilenetv4_conv_small.e2400_r224_in1k": "331fb803779522b685cf942e15f914fb6741c1eb",
    "timm/efficientnet_b0.ra_in1k": "1b5383e5f79cc0f7fc067e372f8f26a5fa73f26a",
    "timm/efficientnet_lite0.ra_in1k": "29046ba6cc39eacfd5c7e6ffc1ae6188cfaa7609",
    "facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
}


def download(repository: str, file: str, option: str = "pretrained") -> Path:
    """The file's path in Hugging Face's cache. Offline, an earlier download serves.

    `option` is the flag that takes a folder in the repository's place.
    """
    try:
        revision = REVISIONS.get(repository)
        return Path(huggingface_hub.hf_hub_download(repository, file, revision=revision))
    except Exception as error:  # Its errors, and those of its HTTP client, have no common base.
        cause = _cause(error, repository, file, option)
        raise DvnError(f'could not get "{repository}" from Hugging Face: {cause}') from error


def _cause(error: Exception, repository: str, file: str, option: str) -> str:
    if isinstance(error, errors.GatedRepoError):
        return (
            f"it is gated. Accept its terms at https://huggingface.co/{repository}, and then set "
            "HF_TOKEN to a token of that account"
        )
    if isinstance(error, errors.RepositoryNotFoundError):
        return "there is no such repository. Check the name; if it is private, set HF_TOKEN"
    is_offline = isinstance(error, errors.LocalEntryNotFoundError)
    if isinstance(error, errors.EntryNotFoundError) and not is_offline:
        return (
            f"it has no {file}. Only timm's models with safetensors weights can be read; "
            "PyTorch's pickles cannot"
        )
    reason = " ".join(str(error.__cause__ if is_offline and error.__cause__ else error).split())
    folder = Path(repository.partition("/")[2]).absolute()
    return (
        f"{reason[:300] or type(error).__name__}\nOffline, download its model.safetensors and "
        f"config.json elsewhere, put them in a folder such as {folder}, and give that folder as "
        f"--{option}"
    )
