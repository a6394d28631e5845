"""What the user sees: messages, progress and tables, on streams that never block a command."""
