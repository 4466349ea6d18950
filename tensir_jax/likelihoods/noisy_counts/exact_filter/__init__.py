"""The exact forward filter, on windows of states that follow the hidden counts."""
