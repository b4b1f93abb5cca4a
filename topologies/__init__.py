"""The built-in topologies and scenarios, as data."""

from importlib import resources


def built_in(folder: str = ".") -> list[str]:
    """Returns the names of the built-in topologies, or of the scenarios if the folder is "scenarios"."""
    files = resources.files(__name__).joinpath(folder).iterdir()
    return sorted(file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml"))
