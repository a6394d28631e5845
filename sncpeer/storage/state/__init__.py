"""What is kept in the state folder: the user's key, a channel's versions, and receipts."""
