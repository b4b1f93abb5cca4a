"""Every setting of a router as a typed value, and the TOML file that holds them.

settings.py has the top level, ospf.py and lsp.py have its sections, and toml_file.py reads and writes it.
"""
