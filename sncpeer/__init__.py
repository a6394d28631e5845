"""Send big files to many machines at once, with sparse network coding."""

__version__ = "0.1.0"
