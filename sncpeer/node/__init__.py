"""The asyncio service that joins a peer to sockets, disk and discovery. Internal."""
