"""Writing a download: its partial folder, who may work there, and putting the result in place."""
