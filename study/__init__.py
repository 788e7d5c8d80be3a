"""The experiments behind the docs. Run `python -m study --help`."""
