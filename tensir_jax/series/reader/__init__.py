"""From an untidy table to a series. `read.py` lists the steps."""
