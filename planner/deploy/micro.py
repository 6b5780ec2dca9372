"""The MicroPython node as a folder of small modules, ready to copy to a board."""

from importlib import resources
from pathlib import Path

from broker.common.errors import InputError
from broker.common.files import write_atomic
from planner.deploy.micro_minify import minify

PACKAGE = "sitecheck_micro"
OLDEST_MICROPYTHON = "1.22"  # the first with `SSLContext.load_verify_locations`, and a fine clock on the Pico


def write_micro_bundle(folder: Path) -> int:
    """Write the package into `folder`, and return its size. Nothing else in the folder is touched."""
    files = [file for file in resources.files("sitecheck.micro").iterdir() if file.name.endswith(".py")]
    modules = minify({file.name: file.read_text(encoding="utf-8") for file in files}, public="Node")
    package = folder / PACKAGE
    try:
        package.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{package}: cannot make this folder: {error.strerror}. Give another -o.") from None
    for name, source in modules.items():
        write_atomic(package / name, source.encode())
    return sum(len(source.encode()) for source in modules.values())
