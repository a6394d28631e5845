"""What a peer takes in, and the little that it asks for. Start at `receiver.py`."""
