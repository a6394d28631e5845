"""Whole commands: seeding, fetching each version of a channel, hooks, and who has finished."""
