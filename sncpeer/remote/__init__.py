"""Content at a URL: listing one version of it, and reading ranges of that. Internal.

All of it blocks. `hub.py`, `s3.py` and `web.py` each implement the `Remote` of `remote.py`.
"""
