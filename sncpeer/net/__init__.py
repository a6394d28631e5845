"""Sockets, TLS and rate limits. Works in any asyncio event loop. Internal."""
