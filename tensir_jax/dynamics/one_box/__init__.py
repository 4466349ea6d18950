"""Laws on one box: its size (`region.py`), the solve (`job.py`) and the public functions."""
