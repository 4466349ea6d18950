"""Larger models from smaller ones: stages, delays and groups.

The result is an ordinary network. Its `parts` remember which names became sums, such as E for E_1
and E_2, or S for S_child and S_adult. Every `model` here is a `Network`, whose module imports
these.

| File | Its job |
| --- | --- |
| `sums.py` | What a name in `parts` stands for. |
| `stages.py` | `with_stages` and `with_delay`. |
| `strata.py` | `stratify`. |
| `starts.py` | A start in sums and groups, as one in species. |
"""
