"""Whom a peer knows of, and whom it is linked to."""
