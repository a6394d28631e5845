"""Listening, dialling and finding peers, and a link's life from its greeting to its end."""
