"""All disk work. Every call blocks, and may be made from several threads at once.

`blocks.py` is the interface. `source.py` implements it for a seeder, and `download.py` and
`stream.py` for a fetch to a path or to a pipe. The folders have their parts.
"""
