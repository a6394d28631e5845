"""What each link gets next. Start at `sender.py`."""
